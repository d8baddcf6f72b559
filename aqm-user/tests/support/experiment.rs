//! Lab runs as tests. They are made once, in the guest, and judged by the kernel's counters.

pub use super::assert_in;
use super::{PROGRAM, require_guest};
use aqm_user::lab::{Lab, figures::Figures, results::Outcome, scenario::Scenario};
use std::ops::Range;

/// Runs scenarios, and has `judge` look at each one's runs.
pub fn experiments<const N: usize>(sources: [&str; N], judge: impl Fn([&[Outcome]; N])) {
    require_guest();
    let run =
        |source: &str| Lab::new(PROGRAM).unwrap().run(&Scenario::parse("test", source).unwrap()).unwrap();
    let results = sources.map(run);
    for run in results.iter().flat_map(|results| &results.runs) {
        println!("{} {}: {:?} {:?}", run.scheme, run.cell, run.figures, run.experience);
    }
    judge(results.each_ref().map(|results| results.runs.as_slice()));
}

/// Eight CUBIC flows at 40 ms. `more` continues their table.
pub fn dumbbell(head: &str, rate: &str, more: &str) -> String {
    format!(
        "{head}\n[[link]]\nrate = '{rate}'\nbuffer = 1000\n[[flows]]\ncount = 8\nrtt = '40ms'\ncc = 'cubic'\n{more}"
    )
}

pub fn contenders(names: &[&str]) -> String {
    names.iter().map(|name| format!("\n[[contender]]\nname = '{name}'\n")).collect()
}

/// The emulator's time grows with the number of packets, so runs are short and links slow.
pub const SHORT: &str = "duration = '12s'\nwarmup = '6s'";
pub const DEFAULT: &str = "\n[[contender]]\nname = 'vs-adaptive'\n";

pub fn during(run: &Outcome, window: Range<f64>) -> Figures {
    run.recording.figures(&run.setup.scenario, window)
}

#[track_caller]
pub fn assert_holds(runs: &[Outcome], delay_ms: Range<f64>, utilization: f64) {
    for Outcome { figures, .. } in runs {
        assert_in(figures.delay_mean_ms, delay_ms.clone());
        assert_in(figures.utilization, utilization..);
    }
}
