//! Which of a host's flows may pass its queue, and how much they may send so.

use super::flow::Flow;
use crate::units::{Rate, Seconds};
use aqm_common::plan::Class;

/// A flow is quick below half of its share. A heavy one must stay lower, and for a while: TCP falls
/// that far after a loss.
const QUICK_BELOW: f64 = 0.5;
const HEAVY_QUICK_BELOW: f64 = 0.25;
const HEAVY_AT_LEAST: Seconds = Seconds(2.0);
/// It may grow by this much before the next scan.
const HEADROOM: f64 = 1.5;
/// Of the room that is left after that, flows of data get at most this part while there are ACKs.
const OTHERS_BESIDE_ACKS: f64 = 0.25;

fn deserves_it(flow: &Flow) -> bool {
    let bar = if flow.is_heavy() { HEAVY_QUICK_BELOW } else { QUICK_BELOW };
    // A download's ACKs are no upload, and may exceed a flow's share.
    (!flow.is_heavy() || flow.in_class_for >= HEAVY_AT_LEAST)
        && (flow.is_acks() || flow.offered.0 < bar * flow.share.0)
}

/// Makes each flow quick or heavy, and gives the quick ones their allowance. Returns their rate.
pub fn admit(flows: &mut [&mut Flow], room: Rate) -> Rate {
    // Those that are quick already come first, so that made-up flows cannot push them out.
    flows.sort_unstable_by_key(|flow| (flow.class != Class::Quick, flow.offered.0 as u64));
    let mut left = room.0;
    for flow in flows.iter_mut() {
        // ACKs that do not fit get what is left, since that is far more than one flow's share.
        if deserves_it(flow) && (flow.offered.0 <= left || (flow.is_acks() && left > 0.0)) {
            flow.reclass(Class::Quick);
            flow.allowance = Rate(flow.offered.0.min(left));
            left -= flow.allowance.0;
        } else if !flow.is_heavy() {
            flow.reclass(Class::Heavy);
        }
    }
    let taken = room.0 - left;
    let growth = (HEADROOM - 1.0).min(left / taken.max(1.0));
    let mut spare = left - growth * taken;
    let mut quick: Vec<&mut Flow> =
        flows.iter_mut().map(|flow| &mut **flow).filter(|flow| !flow.is_heavy()).collect();
    // ACKs get what the others may not use. Once they have fallen into a queue that never empties, they
    // could not leave it without overtaking each other.
    quick.sort_by_key(|flow| flow.is_acks());
    let (count, acks) = (quick.len(), quick.iter().filter(|flow| flow.is_acks()).count());
    let for_others = if acks == 0 { spare } else { OTHERS_BESIDE_ACKS * spare };
    for (place, flow) in quick.into_iter().enumerate() {
        let grown = (1.0 + growth) * flow.allowance.0;
        let allowance = if flow.is_acks() {
            grown + spare / (count - place) as f64
        } else {
            (grown + for_others / (count - acks) as f64).min(flow.share.0)
        };
        spare -= allowance - grown;
        flow.allowance = Rate(allowance);
    }
    Rate(taken)
}

#[test]
fn acks_have_room_to_grow_beside_any_number_of_thin_flows_and_all_stay_within_the_room() {
    let (mut random, room) = (fastrand::Rng::with_seed(5), Rate(700e3));
    for _ in 0..500 {
        let thin = (0..random.usize(..40)).map(|_| Flow::steady(6, Rate(1e3), 1500.0));
        let acks = (0..random.usize(1..5)).map(|_| Flow::steady(6, Rate(20e3), 66.0));
        let mut flows: Vec<Flow> = thin.chain(acks).collect();
        let share = Rate(10e3 + 200e3 * random.f64());
        flows.iter_mut().for_each(|flow| flow.share = share);
        admit(&mut flows.iter_mut().collect::<Vec<&mut Flow>>(), room);
        let allowed = |is_acks: bool| -> f64 {
            flows.iter().filter(|flow| flow.is_acks() == is_acks).map(|flow| flow.allowance.0).sum()
        };
        assert!(allowed(true) > 0.65 * room.0 && allowed(true) + allowed(false) < 1.001 * room.0);
    }
}
