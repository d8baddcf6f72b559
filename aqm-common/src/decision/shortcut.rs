//! The way that most packets take: that of a known flow, for which no signal is due.
//!
//! It leaves just what `decide` would leave, and a property test holds it to that. But it has no other
//! outcome to prepare for, so it takes about half the instructions.

use super::{
    Arrival, Reason, Verdict,
    isolation::{self, Bill},
    summarise, summary,
};
use crate::{
    fixed::Ticks,
    maps::{Counters, Shared},
    packet::Frame,
    plan::{Class, Flags, Plan, QueueNumber, Terms, ring::Published},
    spacing::SignalMemory,
    summary::Summary,
};

/// Passes the frame and accounts for it if no signal can be due. If it returns false it has changed nothing.
#[inline(always)]
pub fn try_pass(shared: &Shared, counters: &mut Counters, frame: &(impl Frame + ?Sized), now: Ticks) -> bool {
    try_pass_with(shared, counters, frame, summary(shared, frame, || summarise(shared, frame)), now)
}

/// `try_pass`, for a frame that has been summed up.
#[inline(always)]
pub fn try_pass_with(
    shared: &Shared,
    counters: &mut Counters,
    frame: &(impl Frame + ?Sized),
    packet: Summary,
    now: Ticks,
) -> bool {
    let published @ Published { plan, .. } = shared.plans.published();
    if now >= published.simple_until || shared.trace.wants(Verdict::Pass.bit()) {
        return false;
    }
    let at_link = Arrival { packet, now, backlog: Ticks(0) };
    let has_passed = if plan.flags.has(Flags::ACCOUNTS) {
        plan.flags.has(Flags::QUEUES) && in_real_queues(shared, counters, plan, frame, at_link)
    } else {
        in_one_queue(shared, published, Arrival { backlog: shared.queue.backlog(now), ..at_link })
    };
    if has_passed {
        counters.arrivals_like(packet).add(packet);
        shared.queue.admit(now, plan.byte_time.of(packet.bytes));
    }
    has_passed
}

/// Whether the law would pass any packet, and remember nothing of it.
#[inline(always)]
fn is_quiet(published: &Published, signals: &SignalMemory, Arrival { now, backlog, .. }: Arrival) -> bool {
    let plan = &published.plan;
    backlog < published.quiet_below
        || (backlog < plan.ceiling.start && signals.is_quiet(&plan.spacing, plan.curve.at(backlog), now))
}

#[inline(always)]
fn in_one_queue(shared: &Shared, published: &Published, arrival: Arrival) -> bool {
    let slot = shared.flows.slot_for(arrival.packet);
    let may_pass = !slot.awaits_answer() && is_quiet(published, &shared.signals, arrival);
    if may_pass && arrival.packet.is_data() {
        slot.count(arrival.packet);
    }
    may_pass
}

#[inline(always)]
fn in_real_queues(
    shared: &Shared,
    counters: &mut Counters,
    of_link: &Plan,
    frame: &(impl Frame + ?Sized),
    at_link: Arrival,
) -> bool {
    let Arrival { packet, now, .. } = at_link;
    let Some(flow) = shared.flows.find_slot(packet) else { return false };
    let terms = Terms(flow.terms.get());
    if terms.wants_name() || flow.awaits_answer() {
        return false;
    }
    let host = shared.hosts.get(terms.host());
    if terms.is(Class::Heavy) || terms.is(Class::Pressed) {
        let (published, queue) = (host.plans.published(), terms.host());
        if flow.queue() != queue || now >= published.simple_until {
            return false;
        }
        let arrival = Arrival { backlog: host.queue.backlog(now), ..at_link };
        let (rules, bill) = (&published.plan.isolation, Bill::of(flow, terms, arrival));
        if bill.exposes(rules, arrival) && !is_quiet(published, &host.signals, arrival) {
            return false;
        }
        flow.paid_until.set(now.0 + bill.for_heavy(flow, rules, now));
        isolation::line_up(flow, host, queue, packet);
        frame.set_queue(queue.0);
        host.queue.admit(now, published.plan.byte_time.of(packet.bytes));
        host.count(packet, Verdict::Pass, Reason::Law);
    } else {
        let bill = Bill::of(flow, terms, at_link);
        if !terms.is_at_least(Class::Quick)
            || flow.queue() >= QueueNumber::SHARED
            || !bill.fits_burst(&of_link.isolation)
        {
            return false;
        }
        let queue = isolation::queue_ahead(terms, packet);
        flow.paid_until.set(now.0 + bill.debt + bill.price);
        isolation::go_ahead(flow, host, queue, packet);
        frame.set_queue(queue.0);
        counters.note(packet, Verdict::Pass, Reason::Light);
    }
    flow.traffic.add(packet);
    if packet.is_data() {
        flow.count_own(packet);
    }
    true
}
