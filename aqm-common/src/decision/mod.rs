//! What happens to one packet.
//!
//! No global function takes the context, which a kernel without BTF would refuse. All parsing beyond plain TCP and
//! UDP works on a copy of the packet's head. That and the opening of a flow's slot are global functions, which the
//! verifier checks once. Older kernels allow a chain of calls 512 bytes of stack.
//!
//! The program writes CE itself, with the IPv4 checksum in the same store. The kernel's helper does not look inside
//! PPPoE, refuses cloned packets, and does not exist for XDP.

mod isolate;
pub(crate) mod law;
mod scalable;
pub mod shortcut;

use crate::{
    directory::Key,
    fixed::{Probability, Ticks},
    flows::{FlowSlot, SlotNumber},
    maps::{Counters, Shared},
    packet::{Frame, Headers},
    plan::{Flags, Plan, QueueNumber, Terms},
    summary::Summary,
};
use law::{Plant, judge};

pub use crate::layout::verdict::{Decision, Reason, Verdict};
#[cfg(not(target_arch = "bpf"))]
#[doc(hidden)]
pub use crate::released::{decision::open_slot, isolation};
pub use isolate::FAR_BELOW;

/// A packet, at the moment when it meets a queue.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub packet: Summary,
    pub now: Ticks,
    pub backlog: Ticks,
}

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

/// What a decision needs from outside.
pub trait Steps {
    /// `admit_flow`. The kernel makes it a function of its own, which the verifier checks only once.
    fn slot(&self, arrival: Arrival) -> SlotNumber;
    fn random(&self) -> u32;
}

/// The steps as plain calls.
struct Direct<'a, F: ?Sized, R> {
    shared: &'a Shared,
    frame: &'a F,
    random: R,
}

impl<F: Frame + ?Sized, R: Fn() -> u32> Steps for Direct<'_, F, R> {
    fn slot(&self, arrival: Arrival) -> SlotNumber {
        let (Self { shared, frame, .. }, plan) = (self, self.shared.plans.current().0);
        #[cfg(not(target_arch = "bpf"))]
        if crate::released::decision::goes_by_prices(plan) {
            return open_slot(shared, arrival);
        }
        admit_flow(shared, *frame, &Headers::of_flow(*frame, plan.flags), arrival)
    }

    fn random(&self) -> u32 {
        (self.random)()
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
    let packet = summary(shared, frame, || summarise(shared, frame));
    decide_with(shared, counters, frame, packet, now, &Direct { shared, frame, random })
}

/// Sums up a plain frame, and asks `of_any` for any other.
#[inline(always)]
pub fn summary(shared: &Shared, frame: &(impl Frame + ?Sized), of_any: impl FnOnce() -> Summary) -> Summary {
    Summary::of_plain(frame, shared.plans.current().0)
        .unwrap_or_else(of_any)
        .blurred(shared.zero.get() as u32)
}

/// Sums up a frame of any kind.
#[inline(always)]
pub fn summarise(shared: &Shared, frame: &(impl Frame + ?Sized)) -> Summary {
    Summary::of_any(frame, shared.plans.current().0, shared.zero.get() as u32, |headers| {
        shared.fragments.flow_of(headers)
    })
}

/// `decide`, for a frame that has been summed up.
#[inline(always)]
pub fn decide_with(
    shared: &Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    packet: Summary,
    now: Ticks,
    steps: &impl Steps,
) -> Outcome {
    let (plan, generation) = shared.plans.current();
    if !plan.class.takes(frame.priority()) {
        return Outcome::unmanaged(Reason::OtherClass);
    }
    counters.arrivals_like(packet).add(packet);
    if now >= plan.expires {
        return Outcome::unmanaged(Reason::NoPlan);
    }
    let (link, arrival) =
        (Plant::of_link(shared, plan), Arrival { packet, now, backlog: shared.queue.backlog(now) });
    let is_intact = || shared.plans.is_intact(generation);
    let outcome = match plan.flags.has(Flags::ACCOUNTS) {
        false => in_one_queue(shared, link, arrival, is_intact, steps),
        #[cfg(not(target_arch = "bpf"))]
        true if crate::released::decision::goes_by_prices(plan) => {
            crate::released::decision::by_prices(shared, link, frame, arrival, is_intact, steps)
        }
        true => with_accounts(shared, link, frame, arrival, is_intact, steps),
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
    steps: &impl Steps,
) -> Outcome {
    let (packet, (verdict, reason)) = (arrival.packet, judge(link, arrival, is_intact, steps));
    let slot = if packet.is_data() { shared.flows.count(packet) } else { None };
    let is_timed = slot.is_some_and(|slot| verdict != Verdict::Pass || slot.awaits_answer());
    let timed = if is_timed { SlotNumber::of(packet) } else { SlotNumber::NONE };
    Outcome { verdict, reason, backlog: arrival.backlog, timed, account: SlotNumber::NONE }
}

/// With a slot for each flow.
#[inline(always)]
fn with_accounts(
    shared: &Shared,
    link: Plant<'_>,
    frame: &(impl Frame + ?Sized),
    arrival: Arrival,
    is_intact: impl Fn() -> bool,
    steps: &impl Steps,
) -> Outcome {
    let (number, packet) = (find_flow(shared, arrival, steps), arrival.packet);
    let flow = shared.flows.at(number);
    let ((verdict, reason), backlog) = if !link.plan.flags.has(Flags::SIZES) {
        flow.size.add(packet.bytes.into(), arrival.now);
        (judge(link, arrival, is_intact, steps), arrival.backlog)
    } else if link.plan.flags.has(Flags::QUEUES) {
        isolate::in_real_queues(shared, flow, link.plan, frame, arrival, steps)
    } else {
        (isolate::in_one_queue(shared, flow, link, arrival, is_intact, steps), arrival.backlog)
    };
    if verdict != Verdict::Pass {
        flow.signals.add(packet, verdict);
    }
    let mut timed = SlotNumber::NONE;
    if packet.is_data() {
        flow.count_own(packet);
        if verdict != Verdict::Pass || flow.awaits_answer() {
            timed = number;
        }
    }
    Outcome { verdict, reason, backlog, timed, account: number }
}

/// Finds the flow's slot, and counts the packet there.
#[inline(always)]
pub(crate) fn find_flow(shared: &Shared, arrival: Arrival, steps: &impl Steps) -> SlotNumber {
    let known = shared.flows.find(arrival.packet);
    let number = known.unwrap_or_else(|| steps.slot(arrival)).blurred(shared.zero.get() as u32);
    shared.flows.at(number).traffic.add(arrival.packet);
    number
}

/// Gives a slot to a flow that has none, on the terms that the directory has for it.
#[inline(always)]
pub fn admit_flow(
    shared: &Shared,
    frame: &(impl Frame + ?Sized),
    headers: &Headers,
    arrival: Arrival,
) -> SlotNumber {
    let plan = shared.plans.current().0;
    let of_address = || Key::of_host(frame, headers, plan.flags.has(Flags::DOWNLOADS));
    let known = shared
        .directory
        .get(Key::of_flow(arrival.packet.flow()))
        .or_else(|| shared.directory.get(of_address()));
    let number = shared.flows.open(arrival.packet, known.unwrap_or(plan.isolation.first_terms), arrival.now);
    shared.openings.set(arrival.now.0);
    number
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
        let law = if plan.flags.has(Flags::SIZES) { shared.shares.get(host).law() } else { host };
        if plan.flags.has(Flags::QUEUES) && law != QueueNumber::NONE {
            Plant::of_host(shared.hosts.get(law), shared.hosts.get(law).plans.current().0)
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
            Reason::Scalable if verdict == Verdict::Mark => Probability::ONE,
            Reason::OtherClass | Reason::NoPlan | Reason::Scalable => Probability::ZERO,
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
