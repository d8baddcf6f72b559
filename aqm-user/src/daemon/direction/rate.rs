//! The rate in force: the one that was given or found, less the toll for dropped downloads.

use super::ControlLoop;
use crate::{
    autorate::Load,
    control::nominal::UNKNOWN_PATH,
    daemon::rate::search::Scout,
    units::{Rate, Seconds},
};
use anyhow::Result;
use aqm_common::maps::Counters;

impl ControlLoop {
    /// Starts, changes or ends the search for the rate, as the assignment says.
    pub(super) fn fit_scout(&mut self) {
        let Some(bounds) = self.assignment.tuning.auto.0 else { return self.scout = None };
        // After a fixed rate, the search goes on from there.
        let start = self.controller.tuning.rate.unwrap_or(bounds.max);
        let memory = self.runtime.rate_file(&self.name, self.assignment.hook);
        let scout = self
            .scout
            .get_or_insert_with(|| Scout::new(bounds, start, self.assignment.is_download(), memory));
        scout.finder.bounds = bounds;
    }

    /// Brings the search and the shaper in line with a new assignment.
    pub(super) fn apply_rate(&mut self) -> Result<()> {
        self.fit_scout();
        let (Some(port), tuning) = (&mut self.port, &self.assignment.tuning) else { return Ok(()) };
        self.scout
            .as_mut()
            .map_or(Ok(()), |scout| scout.watch(&mut self.program, &port.link, &tuning.probe))?;
        port.shape_to(self.scout.as_ref().map(Scout::rate), tuning)?;
        port.adapt(tuning)
    }

    /// The rate as users know it.
    pub(super) fn untolled_rate(&self) -> Rate {
        let port = self.port.as_ref().filter(|port| port.has_detour());
        let shaped =
            port.map(|port| Rate((port.bottleneck.shaping.rate.0 / (1.0 - self.toll.share())).round()));
        shaped.unwrap_or(self.controller.estimates.capacity)
    }

    /// `sent` is the bytes that left our queue in this tick.
    pub(super) fn steer_rate(&mut self, arrivals: &Counters, sent: f64, elapsed: Seconds) -> Result<()> {
        let (Some(port), tuning) = (&mut self.port, &self.assignment.tuning) else { return Ok(()) };
        if let Some(scout) = &mut self.scout {
            scout.watch(&mut self.program, &port.link, &tuning.probe)?;
            let all = 8.0 * if self.assignment.is_download() { arrivals.bytes() as f64 } else { sent };
            scout.update(&self.program.shared().echoes, Load { all, data: 8.0 * arrivals.data.bytes as f64 });
        }
        let rtt = self.controller.estimates.rtt.unwrap_or(UNKNOWN_PATH);
        let found = self.scout.as_ref().map(Scout::rate);
        let tolled = found
            .or(tuning.rate)
            .filter(|_| port.has_detour())
            .map(|rate| self.toll.update(arrivals, elapsed, rate, self.warden.young(), rtt));
        port.shape_to(tolled.or(found), tuning)
    }
}
