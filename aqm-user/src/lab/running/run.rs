//! One run: starts the contender and the traffic, and records the kernel's counters.

use super::{Lab, daemons::Attached};
use crate::{
    daemon::protocol::Status,
    kernel::{link::Link, netlink::Netlink, qdisc, qdisc::Stats},
    lab::{
        machine::{hypervisor::stolen_seconds, joined, scheduling::hurry},
        network::{Counts, Network, OUT},
        scenario::{Scenario, Setup},
        traffic::{clock::Clock, tcp, udp},
    },
};
use anyhow::{Result, anyhow, ensure};
use indicatif::ProgressBar;
use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

/// The mean gap between samples. Gaps are random, so that samples lock onto no period of the queue.
const SAMPLE_GAP: f64 = 0.011;
const COUNT_GAP: f64 = 0.5;

#[derive(Clone, Copy, Debug)]
pub struct QueueSample {
    pub time: f64,
    pub stats: Stats,
}

#[derive(Clone, Copy, Debug)]
pub struct CountSample {
    pub queue: QueueSample,
    pub counts: Counts,
    /// The most that a delay line was late by since the sample before.
    pub lateness: Duration,
    /// The seconds that the hypervisor has taken from each CPU since the machine started.
    pub stolen: f64,
}

pub struct Recording {
    pub queue: Vec<QueueSample>,
    pub counts: Vec<CountSample>,
    pub probes: Vec<(f64, f64)>,
    pub flow_bytes: Vec<u64>,
    /// What the daemon of the watched link said at the end. No figure comes from it.
    pub status: Option<Status>,
}

pub fn run(
    lab: &Lab,
    setup: &Setup,
    network: &Network,
    start: Instant,
    progress: &ProgressBar,
) -> Result<Recording> {
    let scenario = &setup.scenario;
    let attach = || setup.contender.attach(&lab.program, scenario, network);
    let starts_late = setup.contender.start.0 > 0.0;
    let mut daemons = if starts_late { Vec::new() } else { attach()? };
    let clock = &Clock::new(start.max(Instant::now()), lab.interrupted.clone());
    let recording = std::thread::scope(|scope| -> Result<Recording> {
        let groups: Vec<_> = (0..scenario.groups.len())
            .map(|index| scope.spawn(move || clock.watch(tcp::run_group(setup, index, network, clock))))
            .collect();
        let floods: Vec<_> = (scenario.floods.iter())
            .map(|flood| scope.spawn(move || clock.watch(udp::flood(scenario, flood, network, clock))))
            .collect();
        let probes = scope.spawn(|| clock.watch(udp::probe(scenario, network, clock)));
        let samples = scope.spawn(|| clock.watch(sample(scenario, network, clock, progress)));

        if starts_late && clock.wait_until(setup.contender.start.0) {
            daemons = clock.watch(attach())?;
        }
        let status = clock.watch(direct(scenario, network, clock, &daemons))?;
        let flow_bytes = groups.into_iter().map(joined).collect::<Result<Vec<Vec<u64>>>>()?.concat();
        floods.into_iter().try_for_each(joined)?;
        let (queue, counts) = joined(samples)?;
        Ok(Recording { queue, counts, probes: joined(probes)?, flow_bytes, status })
    });
    ensure!(!lab.interrupted.load(Relaxed), "interrupted");
    recording
}

/// Carries out the scenario's events.
fn direct(
    scenario: &Scenario,
    network: &Network,
    clock: &Clock,
    daemons: &[Attached],
) -> Result<Option<Status>> {
    for event in scenario.events.iter().take_while(|event| clock.wait_until(event.at.0)) {
        if let Some(rate) = event.rate {
            network.set_rate(scenario, rate)?;
        }
        if let Some(flags) = &event.switch {
            daemons.iter().try_for_each(|daemon| daemon.switch(flags))?;
        }
    }
    let is_complete = clock.wait_until(scenario.duration.0);
    daemons
        .get(scenario.watched())
        .filter(|_| is_complete)
        .map(|attached| attached.daemon.status())
        .transpose()
}

fn sample(
    scenario: &Scenario,
    network: &Network,
    clock: &Clock,
    progress: &ProgressBar,
) -> Result<(Vec<QueueSample>, Vec<CountSample>)> {
    network.nodes[scenario.watched()].enter()?;
    hurry();
    let mut netlink = Netlink::open()?;
    let link = Link::require(&mut netlink, &OUT.parse().map_err(|cause: String| anyhow!(cause))?)?;
    let mut random = fastrand::Rng::with_seed(1);
    let (mut queue, mut counts): (Vec<QueueSample>, Vec<CountSample>) = Default::default();
    let (mut due, mut count_due, end) = (0.0, 0.0, scenario.duration.0);
    while clock.wait_until(due) {
        let sample = QueueSample { stats: qdisc::root(&mut netlink, link.index)?.stats, time: clock.now() };
        queue.push(sample);
        if sample.time >= count_due {
            let lateness =
                network.delay_lines.iter().map(|line| line.take_lateness()).max().unwrap_or_default();
            counts.push(CountSample {
                queue: sample,
                counts: network.count(scenario)?,
                lateness,
                stolen: stolen_seconds(),
            });
            progress.inc((1e3 * COUNT_GAP) as u64);
            count_due = (count_due + COUNT_GAP).min(end);
        }
        if sample.time >= end {
            break;
        }
        due = (sample.time + SAMPLE_GAP * (0.5 + random.f64())).min(count_due);
    }
    Ok((queue, counts))
}
