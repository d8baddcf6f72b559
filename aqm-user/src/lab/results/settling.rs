//! How long the queue takes to come to rest after a change.

use super::figures::{delay, utilization};
use crate::{
    estimate::mean,
    lab::{running::recording::Recording, scenario::Scenario},
};

/// The queue has settled once every sliding `WINDOW` has been calm for `SETTLED_FOR` seconds. A shorter
/// window would take a tooth of TCP's sawtooth for a relapse.
const WINDOW: f64 = 0.25;
const STEP: f64 = 0.05;
const SETTLED_FOR: f64 = 2.0;
/// A queue that is short because the bulk flows have collapsed, or have not started yet, is not at rest.
const MIN_UTILIZATION: f64 = 0.7;

impl Recording {
    /// The longest that the queue took after any change past the warm-up, or after the start if there
    /// is none. `None` if it did not settle before the next change.
    pub(super) fn settling(&self, scenario: &Scenario) -> Option<f64> {
        let mut changes = scenario.changes();
        changes.retain(|time| *time >= scenario.warmup().0);
        if changes.is_empty() {
            changes.push(0.0);
        }
        changes.push(scenario.duration.0);
        changes.windows(2).try_fold(0.0, |longest: f64, pair| {
            Some(longest.max(self.settling_after(scenario, pair[0], pair[1])?))
        })
    }

    pub fn settling_after(&self, scenario: &Scenario, change: f64, next: f64) -> Option<f64> {
        let (limit, is_loaded) = (calm_delay(scenario, change), has_bulk_flows(scenario, change));
        let (mut calm_since, mut time) = (change, change);
        while time < next && time - calm_since < SETTLED_FOR {
            let step = self.queue_during(&(time..(time + WINDOW).min(next)));
            let is_long =
                mean(step.iter().map(|sample| delay(scenario, sample))).is_some_and(|delay| delay > limit);
            let is_idle = is_loaded && time + WINDOW <= next && utilization(scenario, step) < MIN_UTILIZATION;
            time += STEP;
            if is_long || is_idle {
                calm_since = time;
            }
        }
        (time - calm_since >= SETTLED_FOR.min((next - change) / 2.0)).then_some(calm_since - change)
    }
}

/// Twice the target, or half-way from it to a full buffer: the papers' buffers hold just two targets.
fn calm_delay(scenario: &Scenario, time: f64) -> f64 {
    let rate = scenario.rate_at(time);
    let target = scenario.target_delay(rate).0;
    let full =
        scenario.links.get(scenario.watched()).map(|link| f64::from(link.buffer) / scenario.capacity(rate).0);
    full.map_or(f64::MAX, |full| f64::midpoint(target, full)).min(2.0 * target)
}

fn has_bulk_flows(scenario: &Scenario, time: f64) -> bool {
    let bulk = scenario.groups.iter().filter(|group| group.bytes.is_none());
    bulk.flat_map(|group| group.spells(scenario)).any(|[start, stop]| (start.0..stop.0).contains(&time))
}
