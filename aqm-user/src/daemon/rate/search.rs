//! Runs the rate finder for the control loop: reads the tap's echoes, sends the probes, and keeps the
//! last good rate on disk.

use super::trips::{self, Trips};
use crate::{
    autorate::{Bounds, DelayMeter, Finder, Load},
    kernel::{link::Link, ping::Pinger, program::Program},
    units::{Rate, Seconds},
};
use anyhow::{Context, Result};
use aqm_common::echoes::Echoes;
use std::{net::IpAddr, path::PathBuf};

const STEP: Seconds = Seconds(0.045);
/// The shaper follows a growing rate in steps of at least this share and this much, since each change lets a
/// burst through.
const GRAIN: f64 = 0.008;
const GRAIN_RATE: Rate = Rate(40e3);
const BETWEEN_SAVES: Seconds = Seconds(60.0);

pub struct Search {
    pub finder: Finder,
    meter: DelayMeter,
    in_force: Rate,
    /// The interface and the probes that the sockets are for.
    opened_for: Option<(u32, Vec<IpAddr>)>,
    trips: Option<Trips>,
    pingers: Vec<Pinger>,
    load: Load,
    last_step: f64,
    memory: Option<PathBuf>,
    saved_at: Option<f64>,
}

impl Search {
    /// Starts from the rate in the file `memory`, or else from `start`.
    pub fn new(bounds: Bounds, start: Rate, is_download: bool, memory: Option<PathBuf>) -> Self {
        let kept = memory.as_ref().and_then(|path| std::fs::read_to_string(path).ok()?.parse().ok());
        let finder = Finder::new(bounds, kept.unwrap_or(start), is_download);
        Self {
            in_force: finder.rate,
            finder,
            meter: DelayMeter::new(is_download),
            opened_for: None,
            trips: None,
            pingers: Vec::new(),

            load: Load::default(),
            last_step: 0.0,
            memory,
            saved_at: None,
        }
    }

    /// Opens the sockets, unless they are open for this link and these probes.
    pub fn watch(&mut self, program: &mut Program, link: &Link, probes: &[IpAddr]) -> Result<()> {
        if self.opened_for.as_ref().is_none_or(|(index, known)| *index != link.index || known != probes) {
            let pinger = |address: &IpAddr| {
                Pinger::new(*address, link).with_context(|| format!("cannot ping {address}; check --probe"))
            };
            self.pingers = probes.iter().map(pinger).collect::<Result<_>>()?;
            self.trips = Some(Trips::open(program, link)?);
            self.opened_for = Some((link.index, probes.into()));
        }
        Ok(())
    }

    pub fn close(&mut self) {
        (self.opened_for, self.trips, self.pingers) = (None, None, Vec::new());
    }

    pub fn rate(&self) -> Rate {
        self.finder.bounds.clamp(self.in_force)
    }

    pub fn update(&mut self, echoes: &Echoes, load: Load) {
        self.load = Load { all: self.load.all + load.all, data: self.load.data + load.data };
        let now = trips::now();
        if now - self.last_step < STEP.0 {
            return;
        }
        self.last_step = now;
        self.trips
            .iter_mut()
            .flat_map(|trips| trips.take(echoes, now))
            .for_each(|trip| self.meter.add(&trip));
        let reading = self.meter.read(now);
        if self.finder.step(now, std::mem::take(&mut self.load), reading) {
            self.meter.rebase();
        }
        if (self.finder.rate.0 / self.in_force.0 - 1.0).abs()
            >= (GRAIN_RATE.0 / self.in_force.0).clamp(GRAIN, 4.0 * GRAIN)
        {
            self.in_force = Rate((self.finder.rate.0 / 1e3).round() * 1e3);
        }
        if self.finder.is_loaded() && !self.pingers.is_empty() {
            self.pingers.rotate_left(1);
            self.pingers[0].ping();
        }
        if self.finder.capacity.is_some() && self.saved_at.is_none_or(|at| now - at > BETWEEN_SAVES.0) {
            self.saved_at = Some(now);
            self.save();
        }
    }

    pub fn warning(&self) -> Option<String> {
        let remedy = if self.pingers.is_empty() {
            "give --probe ADDR"
        } else {
            "no probe answers; give another --probe"
        };
        self.finder.is_blind().then(|| {
            format!("blind: the traffic shows no round trips, so the rate is held; {remedy}, or a fixed rate")
        })
    }

    /// A rate that cannot be kept is found again.
    fn save(&self) {
        if let (Some(path), Some(rate)) = (&self.memory, self.finder.good_rate()) {
            let draft = path.with_extension("new");
            let _ = std::fs::write(&draft, format!("{rate}\n")).and_then(|()| std::fs::rename(&draft, path));
        }
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        self.save();
    }
}
