//! Turns a law's policy into the integers that the packet path evaluates.

use crate::{
    laws::{Bound, Ceiling, Policy, Shape, Spread},
    units::{PacketRate, Packets, Rate, Seconds, fixed},
};
use aqm_common::{
    curve::{Curve, MAX_SEGMENTS, Segment},
    fixed::{ByteTime, Probability, Ticks},
    plan::{Flags, Plan},
    spacing::Spacing,
};
use bytemuck::Zeroable;
use std::f64::consts::LN_2;

/// Nine years of backlog: curves end here.
const HORIZON: u64 = 1 << 62;

/// Converts between packets and the time that a queue needs to drain them.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    ticks_per_packet: f64,
}

impl Scale {
    pub fn at(drain: PacketRate) -> Self {
        Self { ticks_per_packet: Ticks::PER_SECOND as f64 / drain.0 }
    }

    pub fn ticks(self, backlog: Packets) -> Ticks {
        Ticks(((backlog.0 * self.ticks_per_packet).round() as u64).min(HORIZON))
    }

    pub fn packets(self, backlog: Ticks) -> Packets {
        Packets(backlog.0 as f64 / self.ticks_per_packet)
    }
}

pub fn curve(shape: &Shape, scale: Scale) -> Curve {
    let first_tick = |bound: Bound| match bound {
        Bound::Above(backlog) if backlog.0 >= 0.0 => Ticks(scale.ticks(backlog).0 + 1),
        Bound::From(backlog) | Bound::Above(backlog) => scale.ticks(backlog),
    };
    let mut curve = Curve([Segment::NEVER; MAX_SEGMENTS]);
    let mut unused = curve.0.iter_mut();
    let mut start = Ticks(0);
    for (index, (_, line)) in shape.0.iter().enumerate() {
        let end = shape.0.get(index + 1).map_or(Ticks(HORIZON + 1), |(next, _)| first_tick(*next));
        // Saturation cuts a line into up to three straight pieces.
        let crossing = |p: f64| {
            let tick = ((line.q + (p - line.p) / line.slope) * scale.ticks_per_packet).ceil();
            if line.slope == 0.0 { end } else { Ticks(tick as u64).min(end) }
        };
        let (zero, one) = (crossing(0.0), crossing(1.0));
        for cut in [zero.min(one), zero.max(one), end] {
            if cut > start {
                // The last tick of a piece is still on it; the cut itself may not be.
                let at = |tick: Ticks| fixed(line.at(scale.packets(tick)));
                let mut segment = Segment::new(start, Ticks(cut.0 - 1), at(start), at(Ticks(cut.0 - 1)));
                segment.end = cut;
                if let Some(place) = unused.next() {
                    *place = segment;
                }
                start = cut;
            }
        }
    }
    curve
}

pub(super) fn ceiling(ceiling: Option<Ceiling>, capacity: PacketRate) -> Segment {
    let scale = Scale::at(capacity);
    ceiling.map_or(Segment::NEVER, |Ceiling { start, end }| {
        Segment::new(scale.ticks(start), scale.ticks(end), Probability::ZERO, Probability::ONE)
    })
}

/// The part of a plan that follows from a policy. It has expired until the daemon gives it a lifetime.
pub fn plan(policy: &Policy, floor: Packets, rate: Rate, capacity: PacketRate) -> Plan {
    let real = Scale::at(capacity);
    let watched = policy.virtual_capacity.map_or(real, Scale::at);
    let virtual_rate = |drain: PacketRate| Rate(rate.0 * drain.0 / capacity.0).byte_time();
    Plan {
        byte_time: rate.byte_time(),
        virtual_byte_time: policy.virtual_capacity.map_or(ByteTime(0), virtual_rate),
        floor: watched.ticks(floor),
        flags: Flags::zeroed().with(Flags::NEVER_MARK, !policy.may_mark),
        max_drop: fixed(policy.max_drop),
        spacing: match policy.spread {
            Spread::Random => Spacing::RANDOM,
            Spread::Counted => Spacing::COUNTED,
            Spread::Sliding(memory) => {
                Spacing::sliding(fixed(1.0 / (capacity.0 * memory.0)), Seconds(memory.0 * LN_2).ticks())
            }
        },
        ceiling: ceiling(policy.ceiling, capacity),
        curve: curve(&policy.shape, watched),
        packet_time: real.ticks(Packets(1.0)),
        ..Plan::zeroed()
    }
}
