//! A run's time series as CSV. `docs/lab.md` describes the columns.

use crate::lab::results::{Outcome, figures::delay};
use anyhow::Result;
use std::path::Path;

/// The arrival rate is taken over this many samples, since one gap holds only a few packets.
const RATE_SAMPLES: usize = 5;

fn rounded(value: impl Into<Option<f64>>, decimals: usize) -> String {
    value.into().map(|value| format!("{value:.decimals$}")).unwrap_or_default()
}

pub(super) fn write_queue(run: &Outcome, path: &Path) -> Result<()> {
    let (samples, signals) = (&run.recording.queue, &run.recording.signals);
    let mut file = csv::Writer::from_path(path)?;
    let columns = "time_s,queue_pkts,delay_ms,sent_bytes,p,arrival_pps,sliding,observed_window,window,shaped_bps,capacity_bps";
    file.write_record(columns.split(','))?;
    for (index, sample) in samples.iter().enumerate() {
        let earlier = &samples[index.saturating_sub(RATE_SAMPLES)];
        let [before, now] = [earlier.stats, sample.stats]
            .map(|stats| stats.sent_packets.wrapping_add(stats.backlog_packets).wrapping_add(stats.drops));
        let arrival =
            f64::from((now.wrapping_sub(before) as i32).max(0)) / (sample.time - earlier.time).max(1e-6);
        let latest = signals[..signals.partition_point(|signal| signal.time <= sample.time)].last();
        let signal = latest.copied().unwrap_or_default();
        file.write_record([
            rounded(sample.time, 4),
            sample.stats.backlog_packets.to_string(),
            rounded(1e3 * delay(&run.setup.scenario, sample), 3),
            sample.stats.sent_bytes.to_string(),
            rounded(signal.p, 6),
            rounded(arrival, 1),
            rounded(signal.sliding, 2),
            rounded(signal.observed_window, 2),
            rounded(signal.window, 2),
            rounded(signal.shaped_bps, 0),
            rounded(run.setup.scenario.rate_at(sample.time).0, 0),
        ])?;
    }
    Ok(file.flush()?)
}

pub(super) fn write_calls(run: &Outcome, path: &Path) -> Result<()> {
    let mut file = csv::Writer::from_path(path)?;
    file.write_record(["call", "time_s", "delay_ms"])?;
    for (packets, call) in run.recording.calls.iter().zip(1..) {
        for packet in packets {
            file.serialize((
                call,
                rounded(packet.sent, 4),
                rounded(packet.delay.map(|delay| 1e3 * delay), 3),
            ))?;
        }
    }
    Ok(file.flush()?)
}
