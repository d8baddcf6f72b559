//! What the tests and the benchmark share. All that needs root fails without it; nothing is skipped.
#![allow(dead_code, reason = "each test program uses its own part")]

pub mod frames;
pub mod rig;

use aqm_user::lab::{
    Lab,
    results::{Outcome, Results},
    scenario::Scenario,
};
use proptest::test_runner::{Config, RngSeed};
use std::{
    process::{Command, Output},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_aqm-user");

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0xa9a0), failure_persistence: None, ..Config::default() }
}

/// What a finished command printed.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let Output { status, stdout, stderr } = command.output().expect("the command starts");
        Self {
            code: status.code(),
            out: String::from_utf8_lossy(&stdout).into(),
            err: String::from_utf8_lossy(&stderr).into(),
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.out
    }

    #[track_caller]
    pub fn fails(self, code: i32, words: &str) {
        assert!(
            self.code == Some(code) && self.err.contains(words),
            "expected {code} and `{words}`: {self:?}"
        );
    }
}

pub fn aqm(arguments: &str) -> Ran {
    Ran::of(Command::new(PROGRAM).args(arguments.split_whitespace()))
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn sleep(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

/// More at once would overload a small machine.
pub fn one_experiment_at_a_time() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs scenarios side by side, and has `judge` look at each one's runs. A failure stands unless the
/// lab flagged a run, which means that the machine, not the product, was at fault.
pub fn experiments<const N: usize>(
    sources: [&str; N],
    judge: impl Fn([&[Outcome]; N]) + std::panic::RefUnwindSafe,
) {
    let _turn = one_experiment_at_a_time();
    let setups = sources.map(|source| Scenario::parse("test", source).unwrap().setups());
    let all = setups.concat();
    for attempts_left in (0..3).rev() {
        let mut results = Results::new(&all[0].scenario);
        let recordings = Lab::new(PROGRAM).unwrap().record(&all).unwrap();
        results.runs =
            all.iter().zip(recordings).map(|(setup, recording)| Outcome::new(setup, recording)).collect();
        results.runs.iter().for_each(|run| println!("{} {}: {:?}", run.scheme, run.cell, run.figures));
        let mut rest = results.runs.as_slice();
        let grouped = setups.each_ref().map(|setups| rest.split_off(..setups.len()).unwrap());
        match std::panic::catch_unwind(|| judge(grouped)) {
            Ok(()) => return,
            Err(_) if attempts_left > 0 && !results.caveats().is_empty() => {}
            Err(failure) => std::panic::resume_unwind(failure),
        }
    }
}
