//! Runs isolation for the control loop, and finds the host behind each flow.

use super::plan::Accounting;
use crate::{
    control::nominal::Leeway,
    isolation::{Endpoints, Isolate, Isolator, Setting, Usage},
    kernel::conntrack::Conntrack,
    units::{Rate, Seconds},
};
use aqm_common::accounts::Accounts;
use std::time::{Duration, Instant};

/// With isolation off, accounts are kept for this long after somebody has asked for the flows.
const WATCH: Duration = Duration::from_secs(10);
/// Accounts that have been kept for this long show rates and names.
const WARM_UP: Duration = Duration::from_millis(1200);

#[derive(Default)]
pub struct HostIsolation {
    isolator: Isolator,
    conntrack: Conntrack,
    last_asked: Option<Instant>,
    keeping_since: Option<Instant>,
}

/// Where the program stands.
#[derive(Clone, Copy)]
pub struct Position {
    pub is_download: bool,
    pub has_lanes: bool,
    pub queue_is_virtual: bool,
    /// The rate is `auto`.
    pub is_seeking: bool,
}

impl HostIsolation {
    pub fn tick(
        &mut self,
        accounts: &Accounts,
        elapsed: Seconds,
        setting: &Setting,
        position: Position,
    ) -> Option<Accounting> {
        // Lanes that are about to go need accounts too, or the stack's own priorities would pick them.
        let is_watched = self.last_asked.is_some_and(|asked| asked.elapsed() < WATCH);
        if setting.mode == Isolate::Off && !is_watched && !position.has_lanes {
            self.keeping_since = None;
            self.isolator.pause();
            return None;
        }
        self.keeping_since.get_or_insert_with(Instant::now);
        self.isolator.update(accounts, elapsed, setting, |&Endpoints { protocol, source, destination }| {
            let (local, remote) =
                if position.is_download { (destination, source) } else { (source, destination) };
            self.conntrack.host_behind(protocol, local, remote)
        });
        let counts_drops = position.is_download && position.queue_is_virtual && setting.mode != Isolate::Off;
        Some(Accounting { rules: self.isolator.rules(setting), counts_drops })
    }

    pub fn leeway(&self, setting: &Setting, position: Position) -> Leeway {
        if setting.mode == Isolate::Off || !position.has_lanes {
            return Leeway::default();
        }
        Leeway {
            young_share: self.isolator.young().0 / setting.capacity.0,
            spares_losses: position.is_download || position.is_seeking,
        }
    }

    /// What young flows have lately sent.
    pub fn young(&self) -> Rate {
        self.keeping_since.map_or(Rate(0.0), |_| self.isolator.young())
    }

    /// `None` until accounts have been kept for long enough.
    pub fn usage(&mut self, capacity: Rate) -> Option<Usage> {
        self.last_asked = Some(Instant::now());
        self.keeping_since.filter(|since| since.elapsed() >= WARM_UP).map(|_| self.isolator.usage(capacity))
    }

    /// The number of flows that are light, heavy and policed.
    pub fn census(&self) -> [usize; 3] {
        self.keeping_since.map_or([0; 3], |_| self.isolator.census())
    }
}
