//! The rate that a direction is shaped to: the one that was given or found, less the correction for
//! downloads. Nothing else in the daemon decides it.

mod check;
mod download;
mod search;
mod trips;

use super::{
    assignment::Assignment,
    interface::{Interface, unsteered_rate},
};
use crate::{
    autorate::{Finder, Load},
    kernel::program::Program,
    units::{Rate, Seconds},
};
use anyhow::Result;
use aqm_common::maps::Counters;
use check::Check;
use download::DownloadCorrection;
use search::Search;
use std::path::PathBuf;

/// What one tick has shown.
pub struct Traffic {
    pub elapsed: Seconds,
    pub arrivals: Counters,
    /// The bytes that left our queue.
    pub sent: f64,
    /// What young flows have lately sent.
    pub young: Rate,
    pub rtt: Seconds,
}

#[derive(Default)]
pub struct RateControl {
    /// Present while the rate is `auto`.
    search: Option<Search>,
    /// Present while it is fixed, and ours to keep.
    check: Option<Check>,
    correction: DownloadCorrection,
}

impl RateControl {
    /// Starts, changes or ends the search, as the assignment says. After a fixed rate, `before`, it goes
    /// on from there. `memory` is the file for the last good rate.
    pub fn configure(&mut self, assignment: &Assignment, before: Option<Rate>, memory: Option<PathBuf>) {
        let Some(bounds) = assignment.tuning.auto.0 else { return self.search = None };
        let start = || Search::new(bounds, before.unwrap_or(bounds.max), assignment.is_download(), memory);
        self.search.get_or_insert_with(start).finder.bounds = bounds;
    }

    /// The rate that `auto` has chosen.
    pub fn found(&self) -> Option<Rate> {
        self.search.as_ref().map(Search::rate)
    }

    /// Whether the next tick may have to brake, and so must not be put off.
    pub fn is_alert(&self) -> bool {
        self.correction.is_starting
    }

    pub fn finder(&self) -> Option<&Finder> {
        self.search.as_ref().map(|search| &search.finder)
    }

    /// Brings the shaper in line with a new assignment.
    pub fn apply(
        &mut self,
        assignment: &Assignment,
        program: &mut Program,
        interface: &mut Interface,
    ) -> Result<()> {
        if let Some(search) = &mut self.search {
            search.watch(program, &interface.link, &assignment.tuning.probe)?;
        }
        interface.shape_to(self.found(), &assignment.tuning)?;
        interface.adapt(&assignment.tuning)
    }

    pub fn steer(
        &mut self,
        assignment: &Assignment,
        program: &mut Program,
        interface: &mut Interface,
        Traffic { elapsed, arrivals, sent, young, rtt }: Traffic,
    ) -> Result<()> {
        if interface.objection().is_some() {
            return self.let_go(assignment, interface);
        }
        let tuning = &assignment.tuning;
        let all = 8.0 * if assignment.is_download() { arrivals.bytes() as f64 } else { sent };
        let load = Load { all, data: 8.0 * arrivals.data.bytes as f64 };
        if let Some(search) = &mut self.search {
            search.watch(program, &interface.link, &tuning.probe)?;
            search.update(&program.shared().echoes, load);
        }
        let fixed = tuning
            .rate
            .filter(|_| self.search.is_none() && interface.is_at_our_rate() && !tuning.faces_hosts());
        self.check.take_if(|check| Some(check.verdict.rate) != fixed);
        if let Some(rate) = fixed {
            let check = self.check.get_or_insert_with(|| Check::new(rate, assignment.is_download()));
            check.update(program, &interface.link, load.all);
        }
        let found = self.found();
        let corrected = (found.or(tuning.rate).filter(|_| interface.has_ifb() && assignment.is_download()))
            .map(|rate| self.correction.update(&arrivals, elapsed, rate, young, rtt));
        interface.shape_to(corrected.or(found), tuning)
    }

    /// While nothing is signalled, a cut or a rate that was found would only fill our own queue.
    pub fn let_go(&mut self, assignment: &Assignment, interface: &mut Interface) -> Result<()> {
        self.correction = DownloadCorrection::default();
        interface.shape_to(unsteered_rate(&assignment.tuning), &assignment.tuning)
    }

    /// The rate of a shaper for downloads as users know it, without the correction.
    pub fn nominal(&self, interface: &Interface) -> Option<Rate> {
        let shaped = interface.bottleneck.shaping.rate;
        interface.has_ifb().then(|| Rate((shaped.0 / (1.0 - self.correction.share())).round()))
    }

    /// Sockets stay bound to an interface that has gone, even if it returns with the same index.
    pub fn forget_interface(&mut self) {
        self.check = None;
        self.search.iter_mut().for_each(Search::close);
    }

    /// As far as it is being timed just now.
    pub fn modem_delay(&self) -> Option<Seconds> {
        self.finder().and_then(|finder| finder.delay).or_else(|| self.check.as_ref()?.delay)
    }

    /// The rate to try, if the fixed one is too high for the line.
    pub fn suggestion(&self) -> Option<Rate> {
        self.check.as_ref()?.verdict.suggestion()
    }

    pub fn warning(&self, assignment: &Assignment) -> Option<String> {
        let too_high = self.suggestion().zip(assignment.tuning.rate).map(|(better, given)| {
            let way = assignment.towards();
            format!("{given} is more than the line carries, so {way}loads wait in the modem; try `--{way}load {better}`, or auto")
        });
        too_high.or_else(|| self.search.as_ref()?.warning())
    }
}
