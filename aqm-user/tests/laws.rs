//! The laws against their equations and their papers' claims. Needs no root.

mod support;

use aqm_common::maps::{Counters, Tally};
use aqm_user::{
    control::{Controller, Measurement, Path, offline::OfflineLaw},
    fluid::{self, Point, scenarios},
    laws::{SCHEMES, Sample},
    tuning::Tuning,
    units::{Rate, Seconds},
};
use proptest::prelude::*;
use support::{aqm, seeded};

/// 1000 packets a second.
const LINK: &str = "--rate 8mbit --packet-size 1000 --target 100p --period 10ms";

fn tuning(flags: &str) -> Tuning {
    Tuning::from_flags(LINK).unwrap().overlaid(&Tuning::from_flags(flags).unwrap())
}

/// Rows of queue, arrival rate, and the p that the equation gives.
#[track_caller]
fn assert_gives(flags: &str, rows: &[(f64, f64, f64)]) {
    let mut law = OfflineLaw::new(&tuning(flags)).unwrap();
    for (queue, arrival, expected) in rows {
        let p = law.step(&Sample::new(*queue, *arrival));
        assert!((p - expected).abs() < 1e-6, "{flags} at {queue}, {arrival}: {p}, not {expected}");
    }
}

#[test]
fn sliding_mode_laws_follow_their_equations() {
    let gains = "--set k_s=10 --set alpha=1 --set delta=0.1";
    let nominal = |r: f64, tau: f64| 1.0 / (1.0 + (r * tau / 100.0).powi(2) / 2.0);
    let switching = |r: f64, t1: f64| t1 / 2f64.sqrt() * 10.0 * (r - 1000.0).abs() / r + 0.1;
    let (above, below) =
        (nominal(1050.0, 0.2) + switching(1050.0, 0.25), nominal(1050.0, 0.2) - switching(1050.0, 0.25));
    let rows = [
        (96.0, 1050.0, above),
        (94.0, 1050.0, below),
        (95.0, 1050.0, nominal(1050.0, 0.2)),
        (0.0, 0.0, 0.0),
        (900.0, 0.0, 1.0),
    ];
    assert_gives(&format!("--scheme vs --flows 80..120 --rtt 150ms..250ms {gains}"), &rows);
    let delayed = format!("--scheme vs-delay --flows 100 --rtt 200ms {gains}");
    assert_gives(&delayed, &[(150.0, 1050.0, nominal(1050.0, 0.35) + switching(1050.0, 0.2))]);
    assert_gives(&format!("{delayed} --set rtt_term=printed"), &[(50.0, 1000.0, 0.9)]);
    let rows = [(110.0, 1000.0, 0.1), (110.0, 900.0, 0.0), (90.0, 1100.0, 0.2), (90.0, 1000.0, 0.0)];
    assert_gives("--scheme smvs --set alpha=0.01 --set beta=-0.02 --set w=2", &rows);
}

#[test]
fn integrating_laws_follow_their_equations() {
    let pi = |scheme: &str| format!("--scheme {scheme} --flows 100 --rtt 100ms --set kp=0.001 --set ki=0.01");
    for scheme in ["pi-plain", "pi-aw"] {
        assert_gives(&pi(scheme), &[(200.0, 0.0, 0.1), (200.0, 0.0, 0.11), (100.0, 0.0, 0.02)]);
    }
    assert_gives(
        "--scheme pi --set a=0.002 --set b=0.001",
        &[(200.0, 0.0, 0.2), (150.0, 0.0, 0.2), (0.0, 0.0, 0.0), (100.0, 0.0, 0.1)],
    );
    let rem = "--scheme rem --set gamma=0.1 --set phi=2";
    assert_gives(
        &format!("{rem} --set alpha=0.1"),
        &[(150.0, 1500.0, 0.5), (200.0, 1000.0, 0.75), (0.0, 0.0, 0.0)],
    );
    assert_gives(&format!("{rem} --set alpha=0 --set utilization=0.5"), &[(0.0, 1500.0, 0.5)]);
}

#[test]
fn threshold_laws_follow_their_equations() {
    let red = "--scheme red --set min_th=50 --set max_th=150 --set max_p=0.2";
    assert_gives(
        &format!("{red} --set w_q=1"),
        &[(40.0, 900.0, 0.0), (100.0, 900.0, 0.1), (225.0, 900.0, 0.6)],
    );
    assert_gives(&format!("{red} --set w_q=1 --set gentle=false"), &[(150.0, 900.0, 1.0)]);
    assert_gives(&format!("{red} --set w_q=0.5"), &[(100.0, 200.0, 0.05)]);
    assert_gives("--scheme droptail --set limit=30", &[(29.0, 0.0, 0.0), (30.0, 0.0, 1.0)]);
    assert_gives("--scheme droptail", &[(1e6, 0.0, 0.0)]);
    // Ten packets too many each period fill a virtual queue of 15 in the second.
    assert_gives(
        "--scheme avq --target 15p --set alpha=0",
        &[(0.0, 2000.0, 0.0), (0.0, 2000.0, 0.25), (0.0, 2000.0, 0.5)],
    );
}

fn simulated(name: &str, scheme: &str) -> Vec<Point> {
    let changes = Tuning::from_flags(&format!("--scheme {scheme}")).unwrap();
    fluid::simulate(scenarios::find(name).unwrap(), &changes).unwrap().remove(0).points
}

#[test]
fn example_1_reaches_the_surface_in_time_and_converges() {
    let points = simulated("yan-example", "vs");
    let surface = |point: &Point| 10.0 * (point.queue_pkts - 150.0) + point.arrival_pps - 1250.0;
    let bound = 0.2 * 0.2 / (0.3 * 100.0) * surface(&points[0]).abs();
    assert!(points.iter().find(|point| surface(point) >= 0.0).unwrap().time_s <= bound);
    assert!(points.iter().all(|point| point.time_s < 2.0 || (point.queue_pkts - 150.0).abs() <= 1.0));
}

#[test]
fn with_delay_vs_swings_over_the_buffer() {
    let late = |scheme: &str| {
        simulated("yan-delayed", scheme)
            .into_iter()
            .filter(|point| point.time_s > 10.0)
            .map(|point| point.queue_pkts)
    };
    assert!(late("vs").any(|queue| queue == 0.0) && late("vs").any(|queue| queue > 250.0));
}

#[test]
fn the_observers_error_decays_and_fans_example_settles() {
    let errors: Vec<f64> = simulated("fan-observer", "observer")
        .iter()
        .map(|point| (point.window - point.observed_window.unwrap()).abs())
        .collect();
    // What is left comes from the observer's Euler steps, which are coarser than the plant's.
    assert!(errors[0] == 16.0 && errors[100] < 2.0 && errors[500..].iter().all(|error| *error < 0.05));
    let last = simulated("fan-example", "observer").pop().unwrap();
    assert!(
        (last.queue_pkts - 5.0).abs() < 0.05
            && (last.window - 10.0).abs() < 0.01
            && (last.p - 0.0196).abs() < 1e-4
    );
}

#[test]
fn after_an_idle_spell_pi_plain_overflows_and_pi_aw_does_not_wind_up() {
    // The link is idle for the first five seconds.
    let seconds_unsignalled = |scheme: &str, queue: f64| {
        let is_unsignalled =
            |point: &&Point| point.time_s < 30.0 && point.queue_pkts >= queue && point.p == 0.0;
        simulated("park-windup", scheme).iter().filter(is_unsignalled).count() as f64 / 100.0
    };
    assert!(seconds_unsignalled("pi-plain", 100.0) > 3.0);
    assert!(seconds_unsignalled("pi-aw", 51.0) < 0.1);
}

#[test]
fn tune_gives_the_papers_numbers() {
    let yan = aqm(
        "tune --scheme vs --rate 10mbit --packet-size 1000 --target 150p --flows 80..120 --rtt 150ms..250ms",
    )
    .ok();
    assert!(
        ["k_s = 8.333", "delta = 0.3006", "against 0.2906): met", "reaching time"]
            .iter()
            .all(|words| yan.contains(words)),
        "{yan}"
    );
    let fan = "tune --scheme observer --rate 40mbit --packet-size 1000 --target 5p --flows 5 --rtt 10ms --set k1=0.005 --set rho=0.002";
    assert_eq!(aqm(&format!("{fan} --set k2=5")).ok().matches("): met").count(), 2);
    assert!(aqm(&format!("{fan} --set k2=50")).ok().contains("not met"));
    let park =
        aqm("tune --scheme pi-aw --rate 15mbit --packet-size 1000 --flows 100 --rtt 50ms --set kp=0.0015")
            .ok();
    assert!(park.contains("(0.0015 against 0.07767): met"), "{park}");
}

const PATH: Path = Path { capacity: Rate(8e6), max_frame_bytes: 1000, queue_is_virtual: false };

fn measured(elapsed: f64, queue: f64, arrival: f64) -> Measurement {
    let segments = (arrival * elapsed).round() as u64;
    let arrivals = Counters { data: Tally { segments, bytes: 1000 * segments }, ..Counters::default() };
    let backlog = Seconds(queue / 1000.0).ticks();
    Measurement {
        path: PATH,
        elapsed: Seconds(elapsed),
        arrivals,
        backlog,
        overflowed: false,
        flows: None,
        rtt: None,
    }
}

fn run_for(controller: &mut Controller, ticks: &[f64]) -> f64 {
    for elapsed in ticks {
        controller.tick(&measured(*elapsed, 120.0, 1000.0));
    }
    controller.p()
}

#[test]
fn late_ticks_do_not_distort_a_law_and_a_freeze_does_not_count() {
    let p_after = |ticks: &[f64]| {
        let mut controller =
            Controller::new(&tuning("--scheme pi-plain --set kp=0 --set ki=0.001"), PATH).unwrap();
        run_for(&mut controller, &[&[0.01], ticks].concat())
    };
    let even = p_after(&[0.01; 100]);
    assert!((p_after(&[0.003, 0.4, 0.017, 0.001, 0.3, 0.279]) - even).abs() < 1e-9 && even > 0.019);
    assert_eq!(p_after(&[3600.0]), p_after(&[0.01]));
}

#[test]
fn laws_with_an_integrator_take_over_without_a_bump() {
    for scheme in ["pi-aw", "pi-plain", "pi", "rem", "vs-adaptive"] {
        let steady = "--flows 50 --rtt 200ms --scheme pi-plain --set kp=0.005 --set ki=0";
        let mut controller = Controller::new(&tuning(steady), PATH).unwrap();
        let before = run_for(&mut controller, &[0.01; 300]);
        controller.hand_over(
            Controller::new(&tuning(&format!("--flows 50 --rtt 200ms --scheme {scheme}")), PATH).unwrap(),
        );
        let after = run_for(&mut controller, &[0.01]);
        assert!(
            (before - 0.1).abs() < 1e-6 && (after - before).abs() < 0.005,
            "{scheme}: {before} to {after}"
        );
    }
}

fn log_uniform(min: f64, max: f64) -> impl Strategy<Value = f64> {
    (min.ln()..max.ln()).prop_map(f64::exp)
}

fn link_flags() -> impl Strategy<Value = String> {
    (log_uniform(64e3, 100e9), log_uniform(1.0, 1e4), log_uniform(1.0, 1e4), log_uniform(0.2, 2000.0), log_uniform(0.2, 200.0)).prop_map(
        |(rate, target, flows, rtt, period)| format!("--rate {rate} --target {target}p --flows {flows}..{} --rtt {rtt}ms..{}ms --period {period}ms", 1.5 * flows, 1.5 * rtt),
    )
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn derived_constants_meet_their_conditions(link in link_flags()) {
        for scheme in SCHEMES {
            let OfflineLaw { law, link, .. } = OfflineLaw::new(&tuning(&format!("{link} --scheme {}", scheme.name))).unwrap();
            let design = law.design(&link);
            prop_assert!(design.constants.iter().all(|(_, value)| value.is_finite()), "{design:?}");
            prop_assert!(design.conditions.iter().all(|condition| condition.met), "{design:?}");
        }
    }

    /// Each spell is a queue, an arrival rate, and for how many periods they last.
    #[test]
    fn no_law_gives_nan_or_diverges(
        link in link_flags(),
        spells in prop::collection::vec((prop_oneof![Just(0.0), log_uniform(0.1, 1e9)], prop_oneof![Just(0.0), log_uniform(0.1, 1e9)], 1..300_usize), 1..8),
        wild in prop::option::of(log_uniform(1e-9, 1e9)),
    ) {
        for scheme in SCHEMES {
            let constant = wild.map_or(String::new(), |value| format!("--set {}={value}", scheme.keys[0].name));
            let OfflineLaw { mut law, link, .. } = OfflineLaw::new(&tuning(&format!("{link} --scheme {} {constant}", scheme.name))).unwrap();
            for (queue, arrival, periods) in &spells {
                for _ in 0..*periods {
                    let policy = law.step(&link, &Sample::new(*queue, *arrival));
                    let is_tame = |value: f64| value.abs() < 1e40;
                    prop_assert!(policy.shape.0.iter().all(|(_, line)| is_tame(line.p) && is_tame(line.slope)), "{}: {policy:?}", scheme.name);
                }
            }
        }
    }

    #[test]
    fn no_tick_however_late_breaks_the_controller(ticks in prop::collection::vec((log_uniform(1e-7, 1e5), 0.0..1e7, prop_oneof![Just(0.0), 0.0..1e7]), 1..40)) {
        for scheme in SCHEMES {
            let mut controller = Controller::new(&Tuning::from_flags(&format!("--scheme {}", scheme.name)).unwrap(), PATH).unwrap();
            for (elapsed, queue, arrival) in &ticks {
                controller.tick(&measured(*elapsed, *queue, *arrival));
                prop_assert!((0.0..=1.0).contains(&controller.p()), "{}", scheme.name);
            }
        }
    }
}
