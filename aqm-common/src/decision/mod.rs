//! What happens to one packet.

pub mod isolation;

use crate::{
    accounts::AccountNumber,
    fixed::{Probability, Ticks},
    flows::{FlowSlot, SlotNumber},
    isolation::{Arrival, Sorted, Standing},
    maps::{Counters, Shared},
    packet::Frame,
    plan::{Flags, Plan},
    summary::Summary,
};

pub use crate::layout::verdict::{Decision, Reason, Verdict};

/// A decision, and what is left to do for the few packets whose headers must be read in full.
/// It has no padding, which the verifier would not let a function read.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Outcome {
    pub backlog: Ticks,
    /// The flow's account, in which the daemon may want its name.
    pub account: AccountNumber,
    /// The flow's slot, if a signal has to be timed there.
    pub timed: SlotNumber,
    pub verdict: Verdict,
    pub reason: Reason,
}

/// Decides on a frame, and enters it in the counters, the tables and the queue model.
#[inline(always)]
pub fn decide(
    shared: &Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    now: Ticks,
    random: impl Fn() -> u32,
) -> Outcome {
    let (plan, generation) = shared.plans.current();
    if !plan.class.takes(frame.priority()) {
        return Outcome::unmanaged(Reason::OtherClass);
    }
    let packet = Summary::of(frame, plan, shared.zero.get() as u32);
    counters.arrivals_like(packet).add(packet);
    if now >= plan.expires {
        return Outcome::unmanaged(Reason::NoPlan);
    }
    let backlog = shared.queue.backlog(now);
    let arrival = Arrival { packet, now, backlog, cost: plan.byte_time.of(packet.bytes) };

    let is_isolating = plan.flags.has(Flags::ACCOUNTS);
    let flow =
        if is_isolating { isolation::sort(shared, plan, frame, arrival) } else { Sorted::WITHOUT_ISOLATION };
    let (mut verdict, mut reason) = judge(shared, plan, arrival, flow.standing, &random);
    if verdict != Verdict::Pass && !shared.plans.is_intact(generation) {
        (verdict, reason) = (Verdict::Pass, Reason::NoPlan);
    }

    counters.note(packet, verdict, reason);
    enqueue(shared, plan, arrival, verdict, reason);
    if verdict != Verdict::Pass {
        isolation::note_signal(shared.accounts.get(flow.payer), &plan.isolation, verdict, arrival);
    }
    let slot = if packet.is_data() { shared.flows.count(packet) } else { None };
    let is_timed = slot.is_some_and(|slot| verdict != Verdict::Pass || slot.awaits_answer());
    let timed = if is_timed { SlotNumber::of(packet) } else { SlotNumber::NONE };
    Outcome { verdict, reason, backlog, timed, account: flow.own }
}

/// The first of these that holds decides.
#[inline(always)]
fn judge(
    shared: &Shared,
    plan: &Plan,
    Arrival { packet, now, backlog, .. }: Arrival,
    standing: Standing,
    random: &impl Fn() -> u32,
) -> (Verdict, Reason) {
    match standing {
        Standing::Light => return (Verdict::Pass, Reason::Light),
        Standing::Young => return (Verdict::Pass, Reason::Young),
        Standing::BelowShare => return (Verdict::Pass, Reason::BelowShare),
        Standing::Policed if packet.is_ip() => return (Verdict::Drop, Reason::Policed),
        Standing::Policed | Standing::Exposed => {}
    }
    if !packet.is_ip() {
        return (Verdict::Pass, Reason::Control);
    }
    // A lost SYN costs a second and the connection's ECN; a lost ACK slows nobody down.
    if !packet.is_data() && !plan.flags.has(Flags::SIGNAL_SMALL) {
        return (Verdict::Pass, Reason::Small);
    }
    if is_overloaded(plan, backlog, random) {
        return (Verdict::Drop, Reason::Overload);
    }
    // With the queue about to run dry, a signal can only cost throughput.
    let watched = watched_backlog(shared, plan, backlog, now);
    if watched < plan.floor {
        return (Verdict::Pass, Reason::QueueShort);
    }
    let p = plan.curve.at(watched);
    if p == Probability::ZERO || !shared.signals.is_due(&plan.spacing, p, packet.segments, now, random) {
        return (Verdict::Pass, Reason::Law);
    }
    signal(plan, packet, p, random)
}

/// Adds the packet to the models of the queue.
#[inline(always)]
fn enqueue(shared: &Shared, plan: &Plan, arrival: Arrival, verdict: Verdict, reason: Reason) {
    // Drops of a flood are never counted, or they would leave nothing for anybody else.
    if verdict != Verdict::Drop || (reason == Reason::NotEct && plan.flags.has(Flags::COUNT_DROPS)) {
        shared.queue.admit(arrival.now, arrival.cost);
    }
    if verdict == Verdict::Pass && plan.has_virtual_queue() {
        shared.virtual_queue.admit(arrival.now, plan.virtual_byte_time.of(arrival.packet.bytes));
    }
}

/// The backlog at which the law's curve is read.
#[inline(always)]
fn watched_backlog(shared: &Shared, plan: &Plan, backlog: Ticks, now: Ticks) -> Ticks {
    if plan.has_virtual_queue() { shared.virtual_queue.backlog(now) } else { backlog }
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

impl Outcome {
    #[inline(always)]
    const fn unmanaged(reason: Reason) -> Self {
        Self {
            verdict: Verdict::Pass,
            reason,
            backlog: Ticks(0),
            timed: SlotNumber::NONE,
            account: AccountNumber::HOMELESS,
        }
    }

    /// With the law's probability, which most packets never need.
    #[inline(always)]
    pub fn decision(&self, shared: &Shared, now: Ticks) -> Decision {
        let (plan, Self { verdict, reason, backlog, .. }) = (shared.plans.current().0, *self);
        let p = match reason {
            Reason::OtherClass | Reason::NoPlan => Probability::ZERO,
            _ => plan.curve.at(watched_backlog(shared, plan, backlog, now)),
        };
        Decision { verdict, reason, p, backlog }
    }
}

/// `decide`, for callers on the host who want the whole decision.
pub fn process<'a>(
    shared: &'a Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    now: Ticks,
    random: impl Fn() -> u32,
) -> (Decision, Option<&'a FlowSlot>) {
    let outcome = decide(shared, counters, frame, now, random);
    (outcome.decision(shared, now), shared.flows.get(outcome.timed))
}
