//! What happens to one packet.

pub mod isolation;

use crate::{
    fixed::{Probability, Ticks},
    flows::{FlowSlot, SlotNumber},
    hosts::Host,
    maps::{Counters, Shared},
    packet::Frame,
    plan::{Flags, Plan, QueueNumber, Terms},
    queue::QueueModel,
    spacing::SignalMemory,
    summary::Summary,
};
use isolation::{Arrival, Standing};

pub use crate::layout::verdict::{Decision, Reason, Verdict};

/// A decision, and what is left to do for the few packets whose headers must be read in full.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Outcome {
    /// Of the queue that the law was asked about.
    pub backlog: Ticks,
    /// The flow's slot, if the daemon may want its name there.
    pub account: SlotNumber,
    /// The flow's slot, if a signal has to be timed there.
    pub timed: SlotNumber,
    pub verdict: Verdict,
    pub reason: Reason,
}

/// A queue under the law: the link as a whole, or a host's own.
#[derive(Clone, Copy)]
struct Plant<'a> {
    plan: &'a Plan,
    queue: &'a QueueModel,
    virtual_queue: &'a QueueModel,
    signals: &'a SignalMemory,
}

impl<'a> Plant<'a> {
    #[inline(always)]
    fn of_link(shared: &'a Shared, plan: &'a Plan) -> Self {
        Self { plan, queue: &shared.queue, virtual_queue: &shared.virtual_queue, signals: &shared.signals }
    }

    #[inline(always)]
    fn of_host(host: &'a Host, plan: &'a Plan) -> Self {
        Self { plan, queue: &host.queue, virtual_queue: &host.virtual_queue, signals: &host.signals }
    }

    /// Adds a packet to the models of the queue.
    #[inline(always)]
    fn admit(self, Arrival { packet, now, .. }: Arrival, verdict: Verdict, reason: Reason) {
        // Drops of a flood are never counted, or they would leave nothing for anybody else.
        if verdict != Verdict::Drop || (reason == Reason::NotEct && self.plan.flags.has(Flags::COUNT_DROPS)) {
            self.queue.admit(now, self.plan.byte_time.of(packet.bytes));
        }
        if verdict == Verdict::Pass && self.plan.has_virtual_queue() {
            self.virtual_queue.admit(now, self.plan.virtual_byte_time.of(packet.bytes));
        }
    }

    /// The backlog at which the law's curve is read.
    #[inline(always)]
    fn watched(self, backlog: Ticks, now: Ticks) -> Ticks {
        if self.plan.has_virtual_queue() { self.virtual_queue.backlog(now) } else { backlog }
    }
}

/// Decides on a frame, and enters it in the counters, the table and the queue models.
#[inline(always)]
pub fn decide(
    shared: &Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    now: Ticks,
    random: impl Fn() -> u32,
) -> Outcome {
    decide_with(shared, counters, frame, now, random, || summarise(shared, frame))
}

/// Sums up a frame of any kind.
#[inline(always)]
pub fn summarise(shared: &Shared, frame: &(impl Frame + ?Sized)) -> Summary {
    Summary::of_any(frame, shared.plans.current().0, shared.zero.get() as u32, |headers| {
        shared.fragments.flow_of(headers)
    })
}

/// `decide`, where `summary` does what `summarise` does. It is called only for frames that are not plain.
#[inline(always)]
pub fn decide_with(
    shared: &Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    now: Ticks,
    random: impl Fn() -> u32,
    summary: impl FnOnce() -> Summary,
) -> Outcome {
    let (plan, generation) = shared.plans.current();
    if !plan.class.takes(frame.priority()) {
        return Outcome::unmanaged(Reason::OtherClass);
    }
    let packet = Summary::of_plain(frame, plan).unwrap_or_else(summary).blurred(shared.zero.get() as u32);
    counters.arrivals_like(packet).add(packet);
    if now >= plan.expires {
        return Outcome::unmanaged(Reason::NoPlan);
    }
    let (link, arrival) =
        (Plant::of_link(shared, plan), Arrival { packet, now, backlog: shared.queue.backlog(now) });
    let is_intact = || shared.plans.is_intact(generation);
    let outcome = if !plan.flags.has(Flags::ACCOUNTS) {
        in_one_queue(shared, link, arrival, is_intact, &random)
    } else if plan.flags.has(Flags::QUEUES) {
        in_real_queues(shared, link, frame, arrival, &random)
    } else {
        with_aimed_signals(shared, link, arrival, is_intact, &random)
    };
    counters.note(packet, outcome.verdict, outcome.reason);
    link.admit(arrival, outcome.verdict, outcome.reason);
    outcome
}

/// Without isolation.
#[inline(always)]
fn in_one_queue(
    shared: &Shared,
    link: Plant<'_>,
    arrival: Arrival,
    is_intact: impl Fn() -> bool,
    random: &impl Fn() -> u32,
) -> Outcome {
    let (packet, (verdict, reason)) =
        (arrival.packet, unless_torn(judge(link, arrival, Standing::Exposed, random), is_intact));
    let slot = if packet.is_data() { shared.flows.count(packet) } else { None };
    let is_timed = slot.is_some_and(|slot| verdict != Verdict::Pass || slot.awaits_answer());
    let timed = if is_timed { SlotNumber::of(packet) } else { SlotNumber::NONE };
    Outcome { verdict, reason, backlog: arrival.backlog, timed, account: SlotNumber::NONE }
}

/// With isolation, where all packets wait in one queue or in none.
#[inline(always)]
fn with_aimed_signals(
    shared: &Shared,
    link: Plant<'_>,
    arrival: Arrival,
    is_intact: impl Fn() -> bool,
    random: &impl Fn() -> u32,
) -> Outcome {
    let (number, rules) = (find_flow(shared, link.plan, arrival), &link.plan.isolation);
    let flow = shared.flows.at(number);
    let terms = Terms(flow.terms.get());
    let standing = if rules.young_bytes == 0 {
        flow.paid_until.set(arrival.now.0);
        Standing::Exposed
    } else if terms.host() == QueueNumber::NONE {
        isolation::welcome(shared, link.plan, arrival).0
    } else {
        isolation::sort(flow, terms, shared.hosts.get(terms.host()), link.plan, rules.young_bytes, arrival).0
    };
    conclude(
        shared,
        number,
        link.plan,
        arrival,
        unless_torn(judge(link, arrival, standing, random), is_intact),
    )
}

/// With isolation, where each host has a queue.
#[inline(always)]
fn in_real_queues(
    shared: &Shared,
    link: Plant<'_>,
    frame: &(impl Frame + ?Sized),
    at_link: Arrival,
    random: &impl Fn() -> u32,
) -> Outcome {
    let (number, Arrival { packet, now, .. }) = (find_flow(shared, link.plan, at_link), at_link);
    let flow = shared.flows.at(number);
    let terms = Terms(flow.terms.get());
    if terms.host() == QueueNumber::NONE {
        let (standing, queue) = isolation::welcome(shared, link.plan, at_link);
        frame.set_queue(queue.0);
        return conclude(
            shared,
            number,
            link.plan,
            at_link,
            by_standing(standing, packet).unwrap_or((Verdict::Pass, Reason::Control)),
        );
    }
    let host = shared.hosts.get(terms.host());
    let (plan, generation) = host.plans.current();
    let (plant, arrival) =
        (Plant::of_host(host, plan), Arrival { backlog: host.queue.backlog(now), ..at_link });
    let (standing, wanted) =
        isolation::sort(flow, terms, host, plan, link.plan.isolation.young_bytes, arrival);
    let queue = isolation::in_order(shared, flow, wanted);
    frame.set_queue(queue.0);
    if queue < QueueNumber::SHARED {
        host.ahead.set(host.ahead.get().wrapping_add(packet.bytes.into()));
        flow.ticket.set(queue.0.into());
        let reason = if standing == Standing::Young { Reason::Young } else { Reason::Light };
        return conclude(
            shared,
            number,
            plan,
            Arrival { backlog: Ticks(0), ..arrival },
            (Verdict::Pass, reason),
        );
    }
    // A host that has been idle has no plan until the next tick.
    let is_intact = || now < plan.expires && host.plans.is_intact(generation);
    let (verdict, reason) = unless_torn(judge(plant, arrival, standing, random), is_intact);
    host.count(packet, verdict, reason);
    plant.admit(arrival, verdict, reason);
    if verdict != Verdict::Drop {
        let entered =
            shared.hosts.get(queue).entered.add(packet.bytes.into()).wrapping_add(packet.bytes.into());
        flow.ticket.set(entered << QueueNumber::BITS | u64::from(queue.0));
    }
    conclude(shared, number, plan, arrival, (verdict, reason))
}

/// Finds the flow's slot, and counts the packet there.
#[inline(always)]
fn find_flow(shared: &Shared, plan: &Plan, Arrival { packet, now, backlog }: Arrival) -> SlotNumber {
    let opened = || shared.openings.set(now.0);
    let number = shared
        .flows
        .find(packet, plan.isolation.first_terms, now, backlog, opened)
        .blurred(shared.zero.get() as u32);
    shared.flows.at(number).traffic.add(packet);
    number
}

/// Enters the verdict in the flow's slot.
#[inline(always)]
fn conclude(
    shared: &Shared,
    number: SlotNumber,
    plan: &Plan,
    arrival: Arrival,
    (verdict, reason): (Verdict, Reason),
) -> Outcome {
    let (flow, packet) = (shared.flows.at(number), arrival.packet);
    if verdict != Verdict::Pass {
        isolation::note_signal(flow, &plan.isolation, verdict, arrival);
    }
    let mut timed = SlotNumber::NONE;
    if packet.is_data() {
        flow.count_own(packet);
        if verdict != Verdict::Pass || flow.awaits_answer() {
            timed = number;
        }
    }
    Outcome { verdict, reason, backlog: arrival.backlog, timed, account: number }
}

/// No signal is given by a plan that changed while it was read.
#[inline(always)]
fn unless_torn((verdict, reason): (Verdict, Reason), is_intact: impl Fn() -> bool) -> (Verdict, Reason) {
    if verdict != Verdict::Pass && !is_intact() { (Verdict::Pass, Reason::NoPlan) } else { (verdict, reason) }
}

/// What isolation decides without the law.
#[inline(always)]
fn by_standing(standing: Standing, packet: Summary) -> Option<(Verdict, Reason)> {
    match standing {
        Standing::Light => Some((Verdict::Pass, Reason::Light)),
        Standing::Young => Some((Verdict::Pass, Reason::Young)),
        Standing::BelowShare => Some((Verdict::Pass, Reason::BelowShare)),
        Standing::Policed if packet.is_ip() => Some((Verdict::Drop, Reason::Policed)),
        Standing::Policed | Standing::Exposed => None,
    }
}

/// The first of these that holds decides.
#[inline(always)]
fn judge(
    plant: Plant<'_>,
    Arrival { packet, now, backlog }: Arrival,
    standing: Standing,
    random: &impl Fn() -> u32,
) -> (Verdict, Reason) {
    let plan = plant.plan;
    if let Some(decided) = by_standing(standing, packet) {
        return decided;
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
    let watched = plant.watched(backlog, now);
    if watched < plan.floor {
        return (Verdict::Pass, Reason::QueueShort);
    }
    let p = plan.curve.at(watched);
    if p == Probability::ZERO || !plant.signals.is_due(&plan.spacing, p, packet.segments, now, random) {
        return (Verdict::Pass, Reason::Law);
    }
    signal(plan, packet, p, random)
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
            account: SlotNumber::NONE,
        }
    }

    #[inline(always)]
    fn plant<'a>(&self, shared: &'a Shared) -> Plant<'a> {
        let (plan, host) =
            (shared.plans.current().0, Terms(shared.flows.at(self.account).terms.get()).host());
        if plan.flags.has(Flags::QUEUES) && host != QueueNumber::NONE {
            Plant::of_host(shared.hosts.get(host), shared.hosts.get(host).plans.current().0)
        } else {
            Plant::of_link(shared, plan)
        }
    }

    /// The plan for the queue that `backlog` is of.
    #[inline(always)]
    pub fn plan<'a>(&self, shared: &'a Shared) -> &'a Plan {
        self.plant(shared).plan
    }

    /// With the law's probability, which most packets never need.
    #[inline(always)]
    pub fn decision(&self, shared: &Shared, now: Ticks) -> Decision {
        let (plant, Self { verdict, reason, backlog, .. }) = (self.plant(shared), *self);
        let p = match reason {
            Reason::OtherClass | Reason::NoPlan => Probability::ZERO,
            _ => plant.plan.curve.at(plant.watched(backlog, now)),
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
