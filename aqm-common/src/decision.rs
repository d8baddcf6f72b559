//! What happens to one packet.

use crate::{
    ecn::NOT_ECT,
    fixed::{Probability, Ticks},
    maps::{Counters, Shared},
    packet::{Frame, Headers, SMALL_FRAME, TCP_SYN, WireSize},
    plan::{Flags, Plan},
};

#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Mark,
    Drop,
}

impl Verdict {
    pub const ALL: [Self; 3] = [Self::Pass, Self::Mark, Self::Drop];

    #[inline(always)]
    pub const fn bit(self) -> u64 {
        1 << self as u8
    }
}

#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The law's probability decided.
    Law,
    /// The law signalled, and the packet cannot carry a mark.
    NotEct,
    Overload,
    QueueShort,
    Small,
    /// Link control, neighbour discovery, or a frame that we do not understand.
    Control,
    OtherClass,
    NoPlan,
}

impl Reason {
    /// In the order of the variants.
    pub const NAMES: [&str; 8] =
        ["law", "not-ect", "overload", "queue-short", "small", "control", "other-class", "no-plan"];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    pub reason: Reason,
    pub p: Probability,
    pub backlog: Ticks,
}

/// Decides on a frame, and enters it in the queue model, the flow table and the counters.
#[inline(always)]
pub fn process<F: Frame + ?Sized>(
    shared: &Shared,
    counters: &mut Counters,
    frame: &F,
    now: Ticks,
    random: impl Fn() -> u32,
) -> (Decision, Headers) {
    let (plan, generation) = shared.plans.current();
    let headers = Headers::parse(frame, plan.flags);
    let backlog = shared.queue.backlog(now);
    let mut decision =
        Decision { verdict: Verdict::Pass, reason: Reason::Law, p: Probability::ZERO, backlog };
    if !plan.class.takes(frame.priority()) {
        return (Decision { reason: Reason::OtherClass, ..decision }, headers);
    }

    let size = WireSize::of(frame, &headers, plan);
    let is_data =
        headers.version != 0 && frame.bytes() > SMALL_FRAME && headers.tcp_flags & u32::from(TCP_SYN) == 0;
    let tally = if is_data { &mut counters.data } else { &mut counters.small };
    tally.segments += u64::from(size.segments);
    tally.bytes += u64::from(size.bytes);
    if now >= plan.expires {
        return (Decision { reason: Reason::NoPlan, ..decision }, headers);
    }

    let has_virtual_queue = plan.virtual_byte_time.0 != 0;
    let watched = if has_virtual_queue { shared.virtual_queue.backlog(now) } else { backlog };
    decision.p = plan.curve.at(watched);
    (decision.verdict, decision.reason) = if headers.version == 0 {
        (Verdict::Pass, Reason::Control)
    } else if !is_data && !plan.flags.has(Flags::SIGNAL_SMALL) {
        // A lost SYN costs a second and the connection's ECN; a lost ACK slows nobody down.
        (Verdict::Pass, Reason::Small)
    } else if is_overloaded(plan, backlog, &random) {
        (Verdict::Drop, Reason::Overload)
    } else if watched < plan.floor {
        // With the queue about to run dry, a signal can only cost throughput.
        (Verdict::Pass, Reason::QueueShort)
    } else if decision.p == Probability::ZERO
        || !shared.signals.is_due(&plan.spacing, decision.p, size.segments, now, &random)
    {
        (Verdict::Pass, Reason::Law)
    } else {
        signal(plan, &headers, decision.p, &random)
    };
    if decision.verdict != Verdict::Pass && !shared.plans.is_intact(generation) {
        (decision.verdict, decision.reason) = (Verdict::Pass, Reason::NoPlan);
    }

    match decision.verdict {
        Verdict::Pass if has_virtual_queue => {
            shared.virtual_queue.admit(now, plan.virtual_byte_time.of(size.bytes));
        }
        Verdict::Pass => {}
        Verdict::Mark => counters.marked += u64::from(size.segments),
        Verdict::Drop => {
            counters.dropped += u64::from(size.segments);
            if decision.reason == Reason::Overload {
                counters.overload_drops += u64::from(size.segments);
            }
        }
    }
    if decision.verdict != Verdict::Drop {
        shared.queue.admit(now, plan.byte_time.of(size.bytes));
    }
    if is_data {
        let wait = if plan.flags.has(Flags::NO_REAL_QUEUE) { Ticks(0) } else { backlog };
        shared.flows.observe(frame, &headers, size.segments, decision.verdict, now, wait);
    }
    (decision, headers)
}

/// Floods ignore marks, and marks cannot push TCP below about two packets a round trip.
#[inline(always)]
fn is_overloaded(plan: &Plan, backlog: Ticks, random: &impl Fn() -> u32) -> bool {
    backlog >= plan.ceiling.start && (backlog >= plan.ceiling.end || plan.ceiling.at(backlog).hits(random()))
}

#[inline(always)]
fn signal(plan: &Plan, headers: &Headers, p: Probability, random: &impl Fn() -> u32) -> (Verdict, Reason) {
    if plan.flags.has(Flags::NEVER_MARK) {
        (Verdict::Drop, Reason::Law)
    } else if headers.ecn != NOT_ECT {
        (Verdict::Mark, Reason::Law)
    } else if p <= plan.max_drop || (u64::from(random()) * u64::from(p.0)) >> 32 < u64::from(plan.max_drop.0)
    {
        (Verdict::Drop, Reason::NotEct)
    } else {
        // Retransmissions are not ECN-capable: at a p that suits marks, none would get through.
        (Verdict::Pass, Reason::Law)
    }
}
