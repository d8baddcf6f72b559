//! Three lanes of strict priority, and the rule that keeps each flow in order across them.
//!
//! The lanes are the bands of a pfifo_fast, and a packet's priority picks one. A flow may move to a
//! slower lane at any time. It may move to a faster one only when its earlier packets have left, and
//! its ticket says when that is.

use crate::{fixed::Ticks, queue::QueueModel, word::Word};
use bytemuck::Zeroable;

/// pfifo_fast reads only the low four bits. The rest keeps VLAN maps and other qdiscs from reading any.
const OUR_PRIORITIES: u32 = 0xa9a0_0000;
/// In the low bits of a ticket.
const LANE: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane(u64);

impl Lane {
    pub const FAST: Self = Self(0);
    pub const MIDDLE: Self = Self(1);
    pub const SLOW: Self = Self(2);

    /// 6, 4 and 2, which pfifo_fast puts in its bands 0, 1 and 2.
    #[inline(always)]
    pub const fn priority(self) -> u32 {
        OUR_PRIORITIES + 6 - 2 * self.0 as u32
    }
}

#[repr(C)]
#[derive(Zeroable)]
pub struct Lanes {
    /// What waits in the two faster lanes.
    ahead: QueueModel,
    /// The time for all that has ever entered them. Each such packet may have put off those that wait.
    overtaking: Word,
}

impl Lanes {
    /// The lane for a packet that takes `cost` to send: `wanted`, unless it would overtake its own flow.
    /// `doubt` is how far the model of the queue may be off.
    #[inline(always)]
    pub(crate) fn enter(&self, ticket: &Word, wanted: Lane, now: Ticks, times: Times) -> Lane {
        let (last, clock) = (ticket.get(), now.0.wrapping_sub(self.overtaking.get()));
        let has_left = clock.wrapping_sub(last) as i64 > 0;
        let lane = if has_left { wanted } else { wanted.max(Lane(last & LANE)) };
        let mut wait = times.backlog.0;
        if lane != Lane::SLOW {
            wait = self.ahead.backlog(now).0;
            self.ahead.admit(now, times.cost);
            self.overtaking.add(times.cost.0);
        }
        ticket.set(clock.wrapping_add(wait + wait.min(times.doubt.0) + times.cost.0) & !LANE | lane.0);
        lane
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Times {
    /// Of all lanes together.
    pub backlog: Ticks,
    pub cost: Ticks,
    pub doubt: Ticks,
}
