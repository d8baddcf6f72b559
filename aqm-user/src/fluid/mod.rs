//! The papers' fluid models of TCP and a queue, closed around the real law code.

pub(crate) mod dynamics;
pub mod scenarios;

#[doc(hidden)]
pub use crate::released::fluid::*;

use crate::{
    bad_usage, control::offline::ASSUMED_PACKET_BYTES, control::offline::OfflineLaw, laws::Sample,
    tuning::Tuning,
};
use anyhow::{Result, ensure};
use dynamics::Plant;
pub use dynamics::Truth;
use scenarios::Scenario;
use serde::Serialize;

/// The plant is integrated in steps of at most this many seconds.
const MAX_STEP: f64 = 1e-4;
const MAX_PERIODS: f64 = 2e6;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Point {
    pub time_s: f64,
    pub queue_pkts: f64,
    pub arrival_pps: f64,
    pub p: f64,
    pub window: f64,
    /// The window that the law believes in, if it has an observer.
    pub observed_window: Option<f64>,
    /// The law's sliding variable, if it has one.
    pub sliding: Option<f64>,
}

pub struct Trajectory {
    pub scheme: &'static str,
    pub target_pkts: f64,
    pub capacity_pps: f64,
    pub points: Vec<Point>,
}

/// One run for each of the scenario's schemes, or just one if `changes` names a scheme.
pub fn simulate(scenario: &Scenario, changes: &Tuning) -> Result<Vec<Trajectory>> {
    compare(scenario, changes.scheme.as_slice(), changes, Truth::default())
}

/// One run for each of `schemes`, or for each of the scenario's if there is none.
pub fn compare(
    scenario: &Scenario,
    schemes: &[String],
    changes: &Tuning,
    truth: Truth,
) -> Result<Vec<Trajectory>> {
    if truth.rtt.is_some_and(|rtt| !(1e-3..=10.0).contains(&rtt.0)) {
        bad_usage!("the plant's RTT is out of range; give one from 1ms to 10s");
    }
    let mut tunings: Vec<Tuning> = Vec::new();
    for flags in scenario.contenders {
        tunings.push(Tuning::from_flags(scenario.link)?.overlaid(&Tuning::from_flags(flags)?));
    }
    let chosen = |scheme: &String| {
        let like = tunings.iter().find(|tuning| tuning.scheme_name() == scheme).unwrap_or(&tunings[0]);
        like.overlaid(&Tuning { scheme: Some(scheme.clone()), ..Tuning::default() })
    };
    let tunings = if schemes.is_empty() { tunings.clone() } else { schemes.iter().map(chosen).collect() };
    tunings.iter().map(|tuning| run(scenario, &tuning.overlaid(changes), truth)).collect()
}

fn run(scenario: &Scenario, tuning: &Tuning, truth: Truth) -> Result<Trajectory> {
    let mut law = OfflineLaw::new(tuning)?;
    let packet_bytes = f64::from(tuning.packet_size.unwrap_or(ASSUMED_PACKET_BYTES));
    let capacity = truth.rate.map_or(law.link.capacity.0, |rate| rate.bytes_per_second() / packet_bytes);
    let period = law.link.period.0;
    let periods = (scenario.duration / period).round();
    ensure!(periods <= MAX_PERIODS, "the period is too short for this scenario; lengthen it");
    let steps = (period / MAX_STEP).ceil();
    let mut plant = Plant::new(scenario, capacity, period / steps).with(truth);
    let mut points: Vec<Point> = Vec::new();
    for tick in 0..=periods as u32 {
        let time_s = f64::from(tick) * period;
        let (queue_pkts, arrival_pps, window) = (plant.queue, plant.arrival(), plant.window());
        let observed_window = law.law.observed_window(&law.link);
        let sample = Sample::new(queue_pkts, arrival_pps);
        let sliding = law.law.sliding_variable(&law.link, &sample);
        let p = match scenario.open_loop {
            Some(signal) => {
                law.law.observe(&law.link, signal(time_s));
                signal(time_s)
            }
            None => law.signalled(&sample),
        };
        points.push(Point { time_s, queue_pkts, arrival_pps, p, window, observed_window, sliding });
        (0..steps as u32).for_each(|_| plant.advance(p));
    }
    Ok(Trajectory { scheme: law.scheme.name, target_pkts: law.link.target.0, capacity_pps: capacity, points })
}
