//! Fair shares by water-filling: whoever wants less than an even share gets what they want, and the
//! others divide the rest. That is done between tiers, then between hosts, then between flows.

use super::{Isolate, Setting, flow::Flow, light::is_privileged};
use crate::units::Rate;

/// A flow is taken to want this many times what it offers, so that one below its share can grow.
const APPETITE: f64 = 1.3;
/// The weights of ordinary flows, of those marked LE or CS1, and of the crowds of young flows.
const TIERS: [f64; 3] = [1.0, 0.08, 0.5];
/// The least of the link that is divided, whatever light flows take.
const LEAST: f64 = 0.1;

fn tier(flow: &Flow) -> usize {
    if flow.is_crowd { 2 } else { usize::from(flow.is_background) }
}

/// Sets the share of each flow, and returns that of a typical heavy one. `young` is what the budgets
/// for young flows take.
pub fn divide(flows: &mut [&mut Flow], young: Rate, setting: &Setting) -> Rate {
    let is_apart = |flow: &Flow| !flow.is_heavy() && is_privileged(flow, setting.capacity);
    let demand = |flow: &Flow| if is_apart(flow) { 0.0 } else { APPETITE * flow.offered.0 };
    let total = |flows: &[&mut Flow]| flows.iter().map(|flow| demand(flow)).sum::<f64>();
    let apart: f64 = flows.iter().filter(|flow| is_apart(flow)).map(|flow| flow.passed.0).sum();
    let capacity = (setting.capacity.0 - young.0 - apart).max(LEAST * setting.capacity.0);

    let host = |flow: &Flow| flow.host.filter(|_| setting.mode == Isolate::Hosts);
    flows.sort_unstable_by_key(|flow| (tier(flow), host(flow)));
    let same_tier = |left: &&mut Flow, right: &&mut Flow| tier(left) == tier(right);
    let same_host = |left: &&mut Flow, right: &&mut Flow| host(left) == host(right);
    let top =
        level(capacity, flows.chunk_by(same_tier).map(|tiered| (total(tiered), TIERS[tier(tiered[0])])));
    for tiered in flows.chunk_by_mut(same_tier) {
        let of_tier = (top * TIERS[tier(tiered[0])]).min(capacity);
        let of_host = level(of_tier, tiered.chunk_by(same_host).map(|hosted| (total(hosted), 1.0)));
        for hosted in tiered.chunk_by_mut(same_host) {
            let share = Rate(level(of_host, hosted.iter().map(|flow| (demand(flow), 1.0))));
            hosted.iter_mut().for_each(|flow| flow.share = share);
        }
    }
    let heavy = flows.iter().filter(|flow| flow.is_heavy() && !flow.is_crowd).map(|flow| flow.share.0);
    Rate(crate::estimate::quantile(heavy, 0.5).unwrap_or(capacity))
}

/// The most that anybody gets for each unit of weight. Where all are satisfied, it is what the
/// greediest could have.
fn level(mut capacity: f64, demands_and_weights: impl Iterator<Item = (f64, f64)>) -> f64 {
    let mut claims: Vec<(f64, f64)> = demands_and_weights.collect();
    claims.sort_unstable_by(|left, right| (left.0 / left.1).total_cmp(&(right.0 / right.1)));
    let (mut weights, mut level) = (claims.iter().map(|claim| claim.1).sum::<f64>(), capacity);
    for (demand, weight) in claims {
        level = capacity / weights;
        if demand >= level * weight {
            break;
        }
        (capacity, weights) = (capacity - demand, weights - weight);
    }
    level
}

#[test]
fn the_level_gives_out_all_that_is_wanted_and_no_more_than_there_is() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let claims: Vec<(f64, f64)> =
            (0..random.usize(1..9)).map(|_| (random.f64() * 50.0, TIERS[random.usize(..3)])).collect();
        let found = level(100.0, claims.iter().copied());
        let given: f64 = claims.iter().map(|(demand, weight)| demand.min(found * weight)).sum();
        let wanted: f64 = claims.iter().map(|claim| claim.0).sum();
        assert!((given - wanted.min(100.0)).abs() < 1e-6, "{claims:?}: {found}");
    }
}
