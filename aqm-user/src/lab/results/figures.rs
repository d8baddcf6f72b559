//! The figures of a run, from the kernel's counters.

use crate::{
    estimate::{mean, quantile},
    lab::{
        running::recording::{CountSample, QueueSample, Recording},
        scenario::Scenario,
    },
};
use serde::Serialize;
use std::ops::Range;

/// A longer gap between samples means that the machine paused.
const PAUSE: f64 = 0.1;
/// A relay is behind when a packet is this many seconds late, and a tenth of the round trip.
const LATE: f64 = 0.01;
/// Many short pauses make the shaper's timer late, which shows as lost utilisation.
const STOLEN: f64 = 0.02;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
    pub queue_mean_pkts: f64,
    pub queue_sd_pkts: f64,
    pub delay_mean_ms: f64,
    pub delay_p50_ms: f64,
    pub delay_p90_ms: f64,
    pub delay_p99_ms: f64,
    pub probe_rtt_mean_ms: Option<f64>,
    pub probe_rtt_p99_ms: Option<f64>,
    pub utilization: f64,
    /// The share of the samples at which packets were waiting.
    pub backlogged: f64,
    pub loss: f64,
    pub marks: f64,
    pub fairness: Option<f64>,
    pub settling_s: Option<f64>,
    /// Reasons to distrust the run.
    pub flags: Vec<String>,
}

/// In seconds.
pub fn delay(scenario: &Scenario, sample: &QueueSample) -> f64 {
    // A radio may pass nothing just now.
    let mean = scenario.trace(scenario.watched_direction()).map(|trace| trace.mean_rate());
    f64::from(sample.stats.backlog_bytes)
        / mean.unwrap_or_else(|| scenario.rate_at(sample.time)).bytes_per_second()
}

pub(super) fn utilization(scenario: &Scenario, samples: &[QueueSample]) -> f64 {
    let (mut sent, mut capacity) = (0.0, f64::MIN_POSITIVE);
    for pair in samples.windows(2) {
        let bytes = pair[1].stats.sent_bytes.saturating_sub(pair[0].stats.sent_bytes) as f64;
        let packets = f64::from(pair[1].stats.sent_packets.wrapping_sub(pair[0].stats.sent_packets)).max(1.0);
        sent += scenario
            .modem
            .as_ref()
            .map_or(bytes, |modem| packets * modem.on_wire(bytes / packets) * bytes.min(1.0));
        capacity += (pair[1].time - pair[0].time) * scenario.rate_at(pair[0].time).bytes_per_second();
    }
    (sent / capacity).min(1.0)
}

impl Recording {
    pub(super) fn queue_during(&self, window: &Range<f64>) -> &[QueueSample] {
        let index = |time: f64| self.queue.partition_point(|sample| sample.time < time);
        &self.queue[index(window.start)..index(window.end.max(window.start))]
    }

    /// From the first count in the window to the first at or after its end.
    fn counts_during(&self, window: &Range<f64>) -> &[CountSample] {
        let index = |time: f64| self.counts.partition_point(|sample| sample.queue.time < time);
        &self.counts[index(window.start)..(index(window.end) + 1).min(self.counts.len())]
    }

    /// The share of the watched link that TCP had, if its receivers are at the link's end.
    pub fn tcp_share(&self, scenario: &Scenario, window: Range<f64>) -> f64 {
        let [first, .., last] = self.counts_during(&window) else { return 0.0 };
        let packets = (last.counts.tcp_received - first.counts.tcp_received) as f64;
        packets / (last.queue.time - first.queue.time) / scenario.capacity(scenario.rate_at(window.start)).0
    }

    pub fn figures(&self, scenario: &Scenario, window: Range<f64>) -> Figures {
        let samples = self.queue_during(&window);
        let packets = || samples.iter().map(|sample| f64::from(sample.stats.backlog_packets));
        let delays = || samples.iter().map(|sample| delay(scenario, sample) * 1e3);
        let probes =
            || self.probes.iter().filter(|(sent, _)| window.contains(sent)).map(|(_, rtt)| rtt * 1e3);
        let queue_mean_pkts = mean(packets()).unwrap_or(0.0);
        let [delay_p50_ms, delay_p90_ms, delay_p99_ms] =
            [0.5, 0.9, 0.99].map(|rank| quantile(delays(), rank).unwrap_or(0.0));
        let (loss, marks) = self.fates(&window);
        Figures {
            queue_mean_pkts,
            queue_sd_pkts: mean(packets().map(|count| (count - queue_mean_pkts).powi(2)))
                .unwrap_or(0.0)
                .sqrt(),
            delay_mean_ms: mean(delays()).unwrap_or(0.0),
            delay_p50_ms,
            delay_p90_ms,
            delay_p99_ms,
            probe_rtt_mean_ms: mean(probes()),
            probe_rtt_p99_ms: quantile(probes(), 0.99),
            utilization: utilization(scenario, samples),
            backlogged: mean(packets().map(|count| count.min(1.0))).unwrap_or(0.0),
            loss,
            marks,
            fairness: jain(&self.flow_bytes),
            settling_s: self.settling(scenario),
            flags: self.flags(scenario, &window),
        }
    }

    /// The shares of the packets offered that were lost, and marked.
    fn fates(&self, window: &Range<f64>) -> (f64, f64) {
        let [first, .., last] = self.counts_during(window) else { return (0.0, 0.0) };
        let (before, after) = (first.queue.stats, last.queue.stats);
        let offered = (last.counts.offered - first.counts.offered) as f64;
        if offered == 0.0 {
            return (0.0, 0.0);
        }
        let delivered = match (first.counts.received, last.counts.received) {
            (Some(first), Some(last)) => (last - first) as f64,
            _ => after.sent_packets.wrapping_sub(before.sent_packets).into(),
        };
        let waiting = f64::from(after.backlog_packets) - f64::from(before.backlog_packets);
        let marked = last.counts.marked.saturating_sub(first.counts.marked) as f64;
        (((offered - delivered - waiting) / offered).clamp(0.0, 1.0), (marked / offered).min(1.0))
    }

    fn flags(&self, scenario: &Scenario, window: &Range<f64>) -> Vec<String> {
        let gaps =
            self.queue.windows(2).filter(|pair| pair[1].time > window.start && pair[0].time < window.end);
        let pause = gaps.map(|pair| pair[1].time - pair[0].time).fold(0.0, f64::max);
        let lateness = self
            .counts_during(window)
            .iter()
            .skip(1)
            .map(|sample| sample.lateness.as_secs_f64())
            .fold(0.0, f64::max);
        let is_late = lateness > LATE.max(scenario.groups[0].rtt.0 / 10.0);
        let stolen = match self.counts_during(window) {
            [first, .., last] => (last.stolen - first.stolen) / (last.queue.time - first.queue.time),
            _ => 0.0,
        };
        let flags = [
            (stolen > STOLEN).then(|| format!("the hypervisor took {:.0} % of the CPU time", 100.0 * stolen)),
            (pause > PAUSE).then(|| format!("the machine paused for {:.0} ms", pause * 1e3)),
            is_late.then(|| format!("a relay fell {:.0} ms behind", lateness * 1e3)),
        ];
        flags.into_iter().flatten().collect()
    }
}

fn jain(shares: &[u64]) -> Option<f64> {
    let squares =
        mean(shares.iter().map(|share| (*share as f64).powi(2))).filter(|squares| *squares > 0.0)?;
    Some(mean(shares.iter().map(|share| *share as f64))?.powi(2) / squares)
}
