//! Which flows are light, and how much they may send as such.

use super::flow::Flow;
use crate::units::{Rate, Seconds};
use aqm_common::accounts::Class;

/// The part of the link that light flows may have together.
const ROOM: f64 = 0.6;
/// A call or a game sends at most this, in packets of at most this size. It is light even where
/// that is more than its share.
const CALL_RATE: Rate = Rate(400e3);
const CALL_PACKET_BYTES: f64 = 600.0;
/// Any other flow is light below half of its share. A heavy one must stay lower, and for a while:
/// TCP falls that far after a loss.
const LIGHT_BELOW: f64 = 0.5;
const HEAVY_LIGHT_BELOW: f64 = 0.25;
const HEAVY_AT_LEAST: Seconds = Seconds(2.0);
/// The most of the link that one flow in the fast lane takes, unless it is a call.
const THIN: f64 = 0.05;

fn is_call(flow: &Flow, capacity: Rate) -> bool {
    flow.is_named()
        && !flow.is_tcp()
        && flow.packet_bytes <= CALL_PACKET_BYTES
        && flow.offered.0 <= CALL_RATE.0.min(capacity.0 / 3.0)
}

/// Whether a flow may be light although it is above its share. A download's ACKs are no upload.
pub fn is_privileged(flow: &Flow, capacity: Rate) -> bool {
    flow.is_acks() || is_call(flow, capacity)
}

fn deserved(flow: &Flow, capacity: Rate) -> Option<Class> {
    let bar = if flow.is_heavy() { HEAVY_LIGHT_BELOW } else { LIGHT_BELOW };
    if flow.is_crowd || (flow.is_heavy() && flow.in_class_for < HEAVY_AT_LEAST) {
        None
    } else if is_call(flow, capacity) {
        Some(Class::Light)
    } else if flow.is_acks() {
        Some(Class::Modest)
    } else if flow.offered.0 >= bar * flow.share.0 || !flow.is_named() {
        None
    } else if flow.is_tcp() || flow.offered.0 > THIN * capacity.0 {
        Some(Class::Modest)
    } else {
        Some(Class::Light)
    }
}

/// Makes each flow light, modest or heavy, and gives the first two their allowance.
pub fn grant(flows: &mut [&mut Flow], capacity: Rate) {
    // Calls come before ACKs, which may want all the room. Among either, those that are light already
    // come first, so that made-up flows cannot push a call out.
    flows.sort_unstable_by_key(|flow| {
        (!is_call(flow, capacity), flow.class < Class::Modest, flow.offered.0 as u64)
    });
    let mut room = ROOM * capacity.0;
    for flow in flows.iter_mut() {
        // ACKs that do not fit get what is left, since that is far more than one flow's share.
        let fits = flow.offered.0 <= room || (flow.is_acks() && room > 0.0);
        match deserved(flow, capacity).filter(|_| fits) {
            Some(class) => {
                flow.reclass(class);
                flow.allowance = Rate(flow.offered.0.min(room));
                room -= flow.allowance.0;
            }
            None if flow.is_heavy() => {}
            None => flow.reclass(Class::Heavy),
        }
    }
    // Each may grow by half, and into its part of the room that is left, before the next scan.
    let light = flows.iter().filter(|flow| !flow.is_heavy()).count() as f64;
    for flow in flows.iter_mut().filter(|flow| !flow.is_heavy()) {
        let grown = 1.5 * flow.allowance.0 + room / light;
        flow.allowance = Rate(if is_privileged(flow, capacity) { grown } else { grown.min(flow.share.0) });
    }
}

#[test]
fn a_new_call_finds_room_although_acks_have_all_of_it() {
    use aqm_common::packet::{TCP, UDP};
    let (mut acks, mut call) = (Flow::steady(TCP, Rate(700e3), 66.0), Flow::steady(UDP, Rate(20e3), 128.0));
    grant(&mut [&mut acks], Rate(1e6));
    grant(&mut [&mut acks, &mut call], Rate(1e6));
    assert!(call.class == Class::Light && acks.class == Class::Modest && acks.allowance > Rate(500e3));
}
