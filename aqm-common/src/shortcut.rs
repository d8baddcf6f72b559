//! The short way for most packets: ordinary ones that come at a moment when no signal is due.
//!
//! It does just what `decision::process` does for them. But it needs no verdict and no reason, so its
//! values stay in BPF's ten registers, and it takes far fewer instructions.

use crate::{
    decision::Verdict,
    fixed::Ticks,
    maps::{Counters, Shared},
    packet::Frame,
    plan::{Flags, Plan},
    summary::{SMALL_FRAME, Summary},
};

/// Passes the frame and accounts for it. If it returns false it has changed nothing.
#[inline(always)]
pub fn try_pass(shared: &Shared, counters: &mut Counters, frame: &(impl Frame + ?Sized), now: Ticks) -> bool {
    let (plan, _) = shared.plans.current();
    if !is_sure_to_pass(shared, plan, frame, now) {
        return false;
    }
    let Some(packet) = Summary::of_plain(frame, plan) else {
        return false;
    };
    if packet.is_data() {
        let slot = shared.flows.slot_for(packet);
        if slot.awaits_answer() {
            return false;
        }
        slot.count(packet);
        counters.data.add(packet);
    } else {
        counters.small.add(packet);
    }
    shared.queue.admit(now, plan.byte_time.of(packet.bytes));
    true
}

/// Whether the frame would now enter the one queue unsignalled and untraced, whatever its headers say.
#[inline(always)]
fn is_sure_to_pass(shared: &Shared, plan: &Plan, frame: &(impl Frame + ?Sized), now: Ticks) -> bool {
    if now >= plan.expires
        || plan.class.handle != 0
        || plan.has_virtual_queue()
        || shared.trace.wants(Verdict::Pass.bit())
    {
        return false;
    }
    let backlog = shared.queue.backlog(now);
    backlog < plan.ceiling.start
        && (backlog < plan.floor
            || (frame.bytes() <= SMALL_FRAME && !plan.flags.has(Flags::SIGNAL_SMALL))
            || shared.signals.is_quiet(&plan.spacing, plan.curve.at(backlog), now))
}
