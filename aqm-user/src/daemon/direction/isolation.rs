//! Runs isolation for the control loop, and finds the host behind each flow.

use crate::{
    isolation::{Endpoints, Isolate, Isolator, Site, Tick, Usage},
    kernel::conntrack::Conntrack,
    units::Rate,
};
use aqm_common::{flows::FlowSlot, maps::Shared};
use std::time::{Duration, Instant};

/// With isolation off, accounts are kept for this long after somebody has asked for the flows.
const WATCH: Duration = Duration::from_secs(10);
/// Accounts that have been kept for this long show rates and names.
const WARM_UP: Duration = Duration::from_millis(1200);

#[derive(Default)]
pub struct HostIsolation {
    /// Present while accounts are kept, with the time since which they are.
    keeping: Option<(Isolator, Instant)>,
    conntrack: Conntrack,
    last_asked: Option<Instant>,
}

impl HostIsolation {
    pub fn tick(&mut self, shared: &Shared, site: Site, tick: Tick<'_>) -> Option<&mut Isolator> {
        if site.mode == Isolate::Off && self.last_asked.is_none_or(|asked| asked.elapsed() >= WATCH) {
            if self.keeping.take().is_some() {
                shared.flows.0.iter().for_each(FlowSlot::free);
            }
            return None;
        }
        self.keeping.take_if(|(isolator, _)| isolator.site != site);
        let (isolator, _) = self.keeping.get_or_insert_with(|| (Isolator::new(site, shared), Instant::now()));
        isolator.update(shared, tick, |&Endpoints { protocol, source, destination }| {
            let (local, remote) =
                if site.is_download { (destination, source) } else { (source, destination) };
            self.conntrack.host_behind(protocol, local, remote)
        });
        Some(isolator)
    }

    pub fn isolator(&self) -> Option<&Isolator> {
        self.keeping.as_ref().map(|(isolator, _)| isolator)
    }

    /// `None` until accounts have been kept for long enough.
    pub fn usage(&mut self, capacity: Rate) -> Option<Usage> {
        self.last_asked = Some(Instant::now());
        let warm = self.keeping.as_ref().filter(|(_, since)| since.elapsed() >= WARM_UP);
        warm.map(|(isolator, _)| isolator.usage(capacity))
    }
}
