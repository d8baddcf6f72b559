//! The rate in force: the one that was given or found, less the toll for dropped downloads.

use super::ControlLoop;
use crate::{
    autorate::Load,
    control::nominal::UNKNOWN_PATH,
    daemon::rate::search::Search,
    units::{Rate, Seconds},
};
use anyhow::Result;
use aqm_common::maps::Counters;

impl ControlLoop {
    /// Starts, changes or ends the search for the rate, as the assignment says.
    pub(super) fn fit_search(&mut self) {
        let Some(bounds) = self.assignment.tuning.auto.0 else { return self.search = None };
        // After a fixed rate, the search goes on from there.
        let start = self.controller.tuning.rate.unwrap_or(bounds.max);
        let memory = self.runtime.rate_file(&self.name, self.assignment.hook);
        let search = self
            .search
            .get_or_insert_with(|| Search::new(bounds, start, self.assignment.is_download(), memory));
        search.finder.bounds = bounds;
    }

    /// Brings the search and the shaper in line with a new assignment.
    pub(super) fn apply_rate(&mut self) -> Result<()> {
        self.fit_search();
        let (Some(interface), tuning) = (&mut self.interface, &self.assignment.tuning) else { return Ok(()) };
        self.search
            .as_mut()
            .map_or(Ok(()), |search| search.watch(&mut self.program, &interface.link, &tuning.probe))?;
        interface.shape_to(self.search.as_ref().map(Search::rate), tuning)?;
        interface.adapt(tuning)
    }

    /// The rate as users know it.
    pub(super) fn nominal_rate(&self) -> Rate {
        let interface = self.interface.as_ref().filter(|interface| interface.has_ifb());
        let shaped = interface.map(|interface| {
            Rate((interface.bottleneck.shaping.rate.0 / (1.0 - self.correction.share())).round())
        });
        shaped.unwrap_or(self.controller.estimates.capacity)
    }

    /// `sent` is the bytes that left our queue in this tick.
    pub(super) fn steer_rate(&mut self, arrivals: &Counters, sent: f64, elapsed: Seconds) -> Result<()> {
        let (Some(interface), tuning) = (&mut self.interface, &self.assignment.tuning) else { return Ok(()) };
        if let Some(search) = &mut self.search {
            search.watch(&mut self.program, &interface.link, &tuning.probe)?;
            let all = 8.0 * if self.assignment.is_download() { arrivals.bytes() as f64 } else { sent };
            search
                .update(&self.program.shared().echoes, Load { all, data: 8.0 * arrivals.data.bytes as f64 });
        }
        let rtt = self.controller.estimates.rtt.unwrap_or(UNKNOWN_PATH);
        let found = self.search.as_ref().map(Search::rate);
        let corrected = found
            .or(tuning.rate)
            .filter(|_| interface.has_ifb())
            .map(|rate| self.correction.update(arrivals, elapsed, rate, self.isolation.young(), rtt));
        interface.shape_to(corrected.or(found), tuning)
    }
}
