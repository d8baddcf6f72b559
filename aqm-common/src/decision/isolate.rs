//! Isolation. The kernel serves the hosts' queues in turn, and the law decides how much each is signalled.
//! This decides which queue a packet waits in, and which of a host's flows get the signals.
//!
//! - **Newcomers** are flows whose host is not known yet. They have a queue to themselves.
//! - **Calls** have a queue for each host. Neither kind is ever signalled; the kernel holds each to a share.
//! - **Scalable** senders have [lanes](scalable) of their own.
//! - **Size** is what a flow has lately sent, and a host's *mean* is that of the flows in its queue.
//! - **Quick** packets pass their host's queue, within a budget: small ones, the first of a flow, and those of flows
//!   far below the mean. Beyond the budget they wait with the rest.
//! - **Order.** Priority is strict, so a flow may move to a later queue at any time. It moves to an earlier
//!   one only when its packets have left, or when it turns out to be a call.
//! - **Signals** go to flows that have reached the mean, of which there always is one. A second signal within a
//!   round trip is wasted, so a flow then *rests*, unless the queue is deep.
//!
//! The daemon says whose a flow is and whether it is a call, and does nothing else for it.

use super::{
    Arrival, Reason, Steps, Verdict,
    law::{Plant, judge, signal},
    scalable,
};
use crate::{
    fixed::{ByteTime, Probability, Ticks},
    flows::FlowSlot,
    maps::Shared,
    packet::Frame,
    plan::{Class, Flags, Plan, QueueNumber, Terms},
    shares::{Share, Size},
    summary::Summary,
};

/// A flow is far below the mean with less than one part in this many of it.
pub const FAR_BELOW: u64 = 4;
/// Among its host's flows, each byte of one that is to yield counts this many times.
const YIELDING: u64 = 16;

/// How far a host's quick packets may be ahead of their budget while its ACKs take the direct queue.
const DIRECT_LEAD: Ticks = Ticks(Ticks::PER_SECOND / 2000);

/// A host's queue gets this long when its share has shrunk under its flows' windows. Sizes have then faded before
/// a sender hears of a signal, and those that are spared for being below the mean would keep the queue full.
const CLOGGED: Ticks = Ticks(Ticks::PER_SECOND);

/// A packet's flow, as it stands among its host's.
#[derive(Clone, Copy)]
struct Sender<'a> {
    flow: &'a FlowSlot,
    share: &'a Share,
    /// With the packet, and where that is kept.
    size: u64,
    record: &'a Size,
    is_young: bool,
}

impl<'a> Sender<'a> {
    #[inline(always)]
    fn of(
        shared: &'a Shared,
        flow: &'a FlowSlot,
        (terms, link): (Terms, &Plan),
        Arrival { packet, now, .. }: Arrival,
    ) -> Self {
        let bytes = u64::from(packet.bytes) * if terms.is(Class::Pressed) { YIELDING } else { 1 };
        let is_young = flow.traffic.bytes() <= link.isolation.young_bytes;
        Self {
            flow,
            share: shared.shares.get(terms.host()),
            size: flow.size.at(now) + bytes,
            record: &flow.size,
            is_young,
        }
    }

    /// Anybody can make flows up, so the first packets of all are judged as one flow.
    #[inline(always)]
    fn or_crowd(self, Arrival { packet, now, .. }: Arrival) -> Self {
        if self.flow.traffic.bytes() != u64::from(packet.bytes) {
            return self;
        }
        self.flow.size.set(self.size, now);
        let record = &self.share.firsts;
        Self { size: record.at(now) + self.size, record, is_young: false, ..self }
    }

    /// Whether its host's budget lets the packet pass the queue. Small packets have more of it than others can use up.
    #[inline(always)]
    fn is_quick(self, Arrival { packet, now, .. }: Arrival) -> bool {
        let (share, large) = (self.share, u32::from(packet.is_data()));
        let cost = ByteTime(share.quick_price.get() << large).of(packet.bytes);
        (large == 0 || self.is_young || is_far_below(self.size, share))
            && !has_packets_waiting(self.flow, share)
            && share.quick.covers(packet, cost, Ticks(share.quick_depth.get() << (1 - large)), now)
    }
}

/// The verdict, and the backlog of the queue that it was for.
#[inline(always)]
pub(super) fn in_real_queues(
    shared: &Shared,
    flow: &FlowSlot,
    link: &Plan,
    frame: &(impl Frame + ?Sized),
    at_link: Arrival,
    steps: &impl Steps,
) -> ((Verdict, Reason), Ticks) {
    let (Arrival { packet, now, .. }, terms) = (at_link, Terms(flow.terms.get()));
    let (sender @ Sender { share, .. }, host) =
        (Sender::of(shared, flow, (terms, link), at_link), terms.host());
    let size = sender.size;
    let go_ahead = |queue: QueueNumber, reason: Reason| {
        frame.set_queue(queue.0);
        flow.ticket.set(queue.0.into());
        flow.size.set(size, now);
        ((Verdict::Pass, reason), Ticks(0))
    };
    if host == QueueNumber::NONE {
        share.entered.add(packet.bytes.into());
        return go_ahead(QueueNumber::NEWCOMERS, Reason::Young);
    }
    let is_call = terms.is(Class::Realtime) && !(packet.is_tcp() && has_packets_waiting(flow, share));
    if scalable::asks_for_lane(link, flow, packet)
        && let Some(judged) = in_lane(sender, is_call, host, link, frame, at_link)
    {
        return judged;
    }
    if is_call {
        share.calls.add(packet.bytes.into());
        return go_ahead(host.for_calls(), Reason::Light);
    }
    let sender = sender.or_crowd(at_link);
    if sender.is_quick(at_link) {
        sender.record.set(sender.size, now);
        // It may overtake its flow's data. A burst of ACKs must not go before calls.
        if packet.is_bare_ack() && link.flags.has(Flags::DIRECT_ACKS) && share.quick.lead(now) < DIRECT_LEAD {
            frame.set_queue(QueueNumber::DIRECT.0);
            return ((Verdict::Pass, Reason::Light), Ticks(0));
        }
        return go_ahead(QueueNumber::QUICK, if sender.is_young { Reason::Young } else { Reason::Light });
    }

    let number = share.law();
    let law = shared.hosts.get(number);
    let (plan, generation) = law.plans.current();
    let (plant, arrival) =
        (Plant::of_host(law, plan), Arrival { backlog: law.queue.backlog(now), ..at_link });
    let is_intact = || now < plan.expires && law.plans.is_intact(generation);
    let is_large = share.mean.is_reached_by(sender.size) || arrival.backlog >= CLOGGED;
    let judged @ (verdict, reason) = aim(sender, is_large, plant, arrival, is_intact, steps);
    // All hosts without a law have one place, which their CPUs would fight over.
    if number != QueueNumber::NONE {
        law.count(packet, verdict, reason);
        plant.admit(arrival, verdict, reason);
    }
    if verdict != Verdict::Drop {
        frame.set_queue(host.0);
        line_up(flow, share, host, packet);
    }
    (judged, arrival.backlog)
}

/// A call keeps its queue and is never dropped, but gets the marks that it asks for.
#[inline(always)]
fn in_lane(
    sender: Sender<'_>,
    is_call: bool,
    host: QueueNumber,
    link: &Plan,
    frame: &(impl Frame + ?Sized),
    arrival: Arrival,
) -> Option<((Verdict, Reason), Ticks)> {
    let Sender { flow, share, size, record, .. } = sender.or_crowd(arrival);
    let (queue, full) = if is_call {
        (host.for_calls(), Ticks(u64::MAX))
    } else {
        (host.for_scalable(), link.isolation.long)
    };
    let judged @ ((verdict, _), _) =
        scalable::enter(&share.lanes[usize::from(is_call)], size, full, arrival)?;
    if verdict != Verdict::Drop {
        frame.set_queue(queue.0);
        record.set(size, arrival.now);
        if is_call {
            share.calls.add(arrival.packet.bytes.into());
        }
        // A tunnel carries both kinds, and its classic packets must keep their order.
        if !has_packets_waiting(flow, share) {
            flow.ticket.set(queue.for_scalable().0.into());
        }
    }
    Some(judged)
}

/// Where all hosts wait in one queue or in none, signals go to the largest flows of the largest hosts. A deep queue
/// harms all, so then only those far below them are spared.
#[inline(always)]
pub(super) fn in_one_queue(
    shared: &Shared,
    flow: &FlowSlot,
    link: Plant<'_>,
    arrival: Arrival,
    is_intact: impl Fn() -> bool,
    steps: &impl Steps,
) -> (Verdict, Reason) {
    let sender = Sender::of(shared, flow, (Terms(flow.terms.get()), link.plan), arrival).or_crowd(arrival);
    let (bytes, mean) = (u64::from(arrival.packet.bytes), &shared.mean_host);
    let size = sender.share.size.at(arrival.now) + bytes;
    let is_deep = arrival.backlog >= link.plan.isolation.deep;
    let is_large = match is_deep {
        true => mean.is_reached_by(FAR_BELOW * size) && !is_far_below(sender.size, sender.share),
        false => mean.is_nearly_reached_by(size) && sender.share.mean.is_reached_by(sender.size),
    };
    let judged = aim(sender, is_large, link, arrival, is_intact, steps);
    if judged.0 != Verdict::Drop {
        sender.share.size.set(size, arrival.now);
        sender.share.entered.add(bytes);
        mean.add(size);
    }
    judged
}

/// Lets the law judge the packet if its flow `is_large`, and enters it in the sizes.
#[inline(always)]
fn aim(
    Sender { flow, share, size, record, .. }: Sender<'_>,
    is_large: bool,
    plant: Plant<'_>,
    arrival: Arrival,
    is_intact: impl Fn() -> bool,
    steps: &impl Steps,
) -> (Verdict, Reason) {
    let (Arrival { packet, now, backlog }, plan) = (arrival, plant.plan);
    let rests = now.0 < flow.rests_until.get() && backlog < plan.isolation.deep;
    let judged = if !is_far_below(size, share) && is_first_signal_due(flow, plan, arrival) && is_intact() {
        signal(plan, packet, Probability::ZERO, &|| 0)
    } else if rests || !is_large {
        (Verdict::Pass, Reason::BelowShare)
    } else {
        // A sender that answers signals had rather wait than lose all that it sends.
        let may_wait = (packet.is_tcp() || plan.may_mark(packet)) && backlog < plan.isolation.long;
        match judge(Plant { has_ceiling: !may_wait, ..plant }, arrival, is_intact, steps) {
            // A flood comes whatever we do, so the law and the rate must not count what it loses.
            (verdict, Reason::Overload) if !packet.is_tcp() => (verdict, Reason::Policed),
            judged => judged,
        }
    };
    if judged.0 != Verdict::Pass {
        flow.rests_until.set(now.0 + backlog.0 + plan.isolation.rest.0);
    }
    if judged.0 != Verdict::Drop {
        record.set(size, now);
        if packet.is_data() || plan.flags.has(Flags::SIGNAL_SMALL) {
            share.mean.add(size);
        }
    }
    judged
}

#[inline(always)]
fn is_far_below(size: u64, share: &Share) -> bool {
    FAR_BELOW * size < share.mean.get()
}

/// Whether a flow that has never had a signal gets one now, to end its slow start.
#[inline(always)]
fn is_first_signal_due(flow: &FlowSlot, plan: &Plan, Arrival { packet, backlog, .. }: Arrival) -> bool {
    let doubt = plan.isolation.doubt;
    doubt.0 != 0 && backlog >= doubt && packet.is_data() && flow.rests_until.get() == 0
}

/// Whether a packet of the flow may still be in its host's queue.
#[inline(always)]
fn has_packets_waiting(flow: &FlowSlot, share: &Share) -> bool {
    let ticket = flow.ticket.get();
    let departed = share.departed.get() << QueueNumber::BITS | QueueNumber::MASK;
    ticket > QueueNumber::MASK && (departed.wrapping_sub(ticket) as i64) < 0
}

/// Notes that a packet waits in its host's queue. A small one may be overtaken, or the ACKs of a busy download could never leave it again.
#[inline(always)]
fn line_up(flow: &FlowSlot, share: &Share, host: QueueNumber, packet: Summary) {
    let entered = share.entered.add(packet.bytes.into()).wrapping_add(packet.bytes.into());
    if packet.is_data() {
        flow.ticket.set(entered << QueueNumber::BITS | u64::from(host.0));
    }
}
