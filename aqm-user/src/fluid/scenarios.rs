//! The fluid experiments of the papers.

use crate::{bad_usage, error::choices};
use anyhow::Result;
use std::f64::consts::TAU;

#[derive(Clone, Copy, PartialEq)]
pub enum Model {
    /// Yan, Gao and Özbay (2005), equation (3): the state is the rate of all flows.
    Rate,
    /// Their equation (40): the same with the feedback a round trip late.
    DelayedRate,
    /// Fan, Jiang, Panwar and Zhang, equations (1) and (2): the state is one flow's window.
    Window,
    /// The same with the queue's delay in the round trip, the feedback a round trip late, and losses
    /// at a full buffer.
    DelayedWindow,
}

pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    pub model: Model,
    pub duration: f64,
    pub buffer: f64,
    /// The plant's first rate or window.
    pub initial: f64,
    /// Of time, in seconds.
    pub flows: fn(f64) -> f64,
    pub rtt: fn(f64) -> f64,
    /// If set, this is p, and the law only observes.
    pub open_loop: Option<fn(f64) -> f64>,
    /// Tuning flags for all runs, and for each.
    pub link: &'static str,
    pub contenders: &'static [&'static str],
}

const YAN_EXAMPLE: Scenario = Scenario {
    name: "yan-example",
    title: "Yan, Gao, Özbay 2005, Example 1",
    model: Model::Rate,
    duration: 20.0,
    buffer: 300.0,
    initial: 500.0,
    // Jumps about in 80..=120 twice a second, the same way in every run.
    flows: |time| f64::from(fastrand::Rng::with_seed((2.0 * time) as u64).u8(80..=120)),
    rtt: |time| 0.2 + 0.05 * (TAU * time / 100.0).sin(),
    open_loop: None,
    link: "--rate 10mbit --packet-size 1000 --target 150p --period 1ms --flows 80..120 --rtt 150ms..250ms",
    contenders: &["--scheme vs --set k_s=10 --set alpha=1 --set delta=0.3"],
};

const FAN_EXAMPLE: Scenario = Scenario {
    name: "fan-example",
    title: "Fan, Jiang, Panwar, Zhang, Fig. 2",
    model: Model::Window,
    duration: 5.0,
    buffer: 30.0,
    initial: 1.0,
    flows: |_| 5.0,
    rtt: |_| 0.01,
    open_loop: None,
    link: "--rate 40mbit --packet-size 1000 --target 5p --period 1ms --flows 5 --rtt 10ms",
    contenders: &["--scheme observer --set k1=0.005 --set k2=5 --set rho=0.002 --set w0=4"],
};

pub const SCENARIOS: [Scenario; 5] = [
    YAN_EXAMPLE,
    Scenario {
        name: "yan-delayed",
        title: "Yan, Gao, Özbay 2005, equation (40)",
        model: Model::DelayedRate,
        flows: |_| 100.0,
        rtt: |_| 0.2,
        ..YAN_EXAMPLE
    },
    Scenario {
        name: "fan-observer",
        title: "Fan, Jiang, Panwar, Zhang, Fig. 1",
        duration: 1.0,
        initial: 20.0,
        open_loop: Some(|time| 0.02 * (1.0 + (TAU * 5.0 * time).sin())),
        ..FAN_EXAMPLE
    },
    FAN_EXAMPLE,
    Scenario {
        name: "park-windup",
        title: "Park, Lim, Başar, Choi 2003, section 5.1",
        model: Model::DelayedWindow,
        duration: 100.0,
        buffer: 100.0,
        initial: 1.0,
        flows: park_flows,
        rtt: |_| 0.05,
        open_loop: None,
        link: "--rate 15mbit --packet-size 1000 --target 50p --period 10ms --flows 100 --rtt 50ms",
        contenders: &[
            "--scheme pi-plain --set kp=0.0015 --set ki=0.001",
            "--scheme pi --set a=0.001505 --set b=0.001495",
            "--scheme pi-aw --set kp=0.0015 --set ki=0.001",
        ],
    },
];

fn park_flows(time: f64) -> f64 {
    match time {
        5.0..30.0 => 100.0,
        40.0..65.0 => 50.0 * (3.0 - (((time - 40.0) / 5.0).floor() - 2.0).abs()),
        75.0..100.0 => (20.0 * (time - 75.0).min(100.0 - time)).min(100.0).floor(),
        _ => 0.0,
    }
}

pub fn find(name: &str) -> Result<&'static Scenario> {
    match SCENARIOS.iter().find(|scenario| scenario.name == name) {
        Some(scenario) => Ok(scenario),
        None => bad_usage!(
            "unknown scenario `{name}`; {}",
            choices(name, SCENARIOS.iter().map(|scenario| scenario.name))
        ),
    }
}
