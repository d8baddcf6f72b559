//! What happens to one packet.

use crate::{
    fixed::{Probability, Ticks},
    flows::FlowSlot,
    maps::{Counters, Shared},
    packet::Frame,
    plan::{Flags, Plan},
    summary::Summary,
};

pub use crate::verdict::{Decision, Reason, Verdict};

/// Decides on a frame, and enters it in the queue model, the flow table and the counters. Also returns
/// its flow's slot if a signal has to be timed there.
#[inline(always)]
pub fn process<'a>(
    shared: &'a Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    now: Ticks,
    random: impl Fn() -> u32,
) -> (Decision, Option<&'a FlowSlot>) {
    let (plan, generation) = shared.plans.current();
    let unmanaged = |reason: Reason| {
        (Decision { verdict: Verdict::Pass, reason, p: Probability::ZERO, backlog: Ticks(0) }, None)
    };
    if !plan.class.takes(frame.priority()) {
        return unmanaged(Reason::OtherClass);
    }
    let packet = Summary::of(frame, plan, shared.zero.get() as u32);
    let tally = if packet.is_data() { &mut counters.data } else { &mut counters.small };
    tally.add(packet);
    if now >= plan.expires {
        return unmanaged(Reason::NoPlan);
    }

    let backlog = shared.queue.backlog(now);
    let watched = if plan.has_virtual_queue() { shared.virtual_queue.backlog(now) } else { backlog };
    let p = plan.curve.at(watched);
    let (mut verdict, mut reason) = if !packet.is_data() && !packet.is_ip() {
        (Verdict::Pass, Reason::Control)
    } else if !packet.is_data() && !plan.flags.has(Flags::SIGNAL_SMALL) {
        // A lost SYN costs a second and the connection's ECN; a lost ACK slows nobody down.
        (Verdict::Pass, Reason::Small)
    } else if is_overloaded(plan, backlog, &random) {
        (Verdict::Drop, Reason::Overload)
    } else if watched < plan.floor {
        // With the queue about to run dry, a signal can only cost throughput.
        (Verdict::Pass, Reason::QueueShort)
    } else if p == Probability::ZERO
        || !shared.signals.is_due(&plan.spacing, p, packet.segments, now, &random)
    {
        (Verdict::Pass, Reason::Law)
    } else {
        signal(plan, packet, p, &random)
    };
    if verdict != Verdict::Pass && !shared.plans.is_intact(generation) {
        (verdict, reason) = (Verdict::Pass, Reason::NoPlan);
    }

    let segments = u64::from(packet.segments);
    match verdict {
        Verdict::Pass if plan.has_virtual_queue() => {
            shared.virtual_queue.admit(now, plan.virtual_byte_time.of(packet.bytes))
        }
        Verdict::Pass => {}
        Verdict::Mark => counters.marked += segments,
        Verdict::Drop => {
            counters.dropped += segments;
            counters.overload_drops += if reason == Reason::Overload { segments } else { 0 };
        }
    }
    let slot = if packet.is_data() { shared.flows.count(packet) } else { None };
    let slot = slot.filter(|slot| verdict != Verdict::Pass || slot.awaits_answer());
    if verdict != Verdict::Drop {
        shared.queue.admit(now, plan.byte_time.of(packet.bytes));
    }
    (Decision { verdict, reason, p, backlog }, slot)
}

/// Floods ignore marks, and marks cannot push TCP below about two packets a round trip.
#[inline(always)]
fn is_overloaded(plan: &Plan, backlog: Ticks, random: &impl Fn() -> u32) -> bool {
    backlog >= plan.ceiling.start && (backlog >= plan.ceiling.end || plan.ceiling.at(backlog).hits(random()))
}

#[inline(always)]
fn signal(plan: &Plan, packet: Summary, p: Probability, random: &impl Fn() -> u32) -> (Verdict, Reason) {
    if plan.flags.has(Flags::NEVER_MARK) {
        (Verdict::Drop, Reason::Law)
    } else if packet.is_ecn_capable() {
        (Verdict::Mark, Reason::Law)
    } else if p <= plan.max_drop || (u64::from(random()) * u64::from(p.0)) >> 32 < u64::from(plan.max_drop.0)
    {
        (Verdict::Drop, Reason::NotEct)
    } else {
        // Retransmissions are not ECN-capable: at a p that suits marks, none would get through.
        (Verdict::Pass, Reason::Law)
    }
}
