//! What the packet path keeps for every host.

pub use super::size::{MeanSize, Size};

use super::hosts::Budget;
use crate::{plan::QueueNumber, queue::QueueModel, word::Word};
use bytemuck::Zeroable;

#[repr(C)]
#[derive(Zeroable)]
pub struct Share {
    /// The bytes that have ever entered its queue, and as many of them as the daemon knows to have left.
    pub entered: Word,
    pub departed: Word,
    /// The bytes that it has sent to the queue of its calls.
    pub calls: Word,
    /// For what passes its queue. The price is a `ByteTime`, and the depth is in ticks.
    pub quick: Budget,
    pub quick_price: Word,
    pub quick_depth: Word,
    /// The place of its queue's law in `Shared::hosts`, while it has one.
    pub law: Word,
    /// Of the flows in its queue.
    pub mean: MeanSize,
    /// Of the first packets of its flows, which count as one flow.
    pub(crate) firsts: Size,
    /// Of all its flows together. Only where hosts have no queues.
    pub(crate) size: Size,
    /// For its packets with ECT(1): those of transfers, and those of calls.
    pub lanes: [Lane; 2],
}

/// See `decision::scalable`.
#[repr(C)]
#[derive(Zeroable)]
pub struct Lane {
    pub queue: QueueModel,
    /// A `ByteTime` at its rate; zero until the daemon has opened it.
    pub price: Word,
    /// The bytes that have asked for it, and were not dropped.
    pub entered: Word,
    pub mean: MeanSize,
}

impl Share {
    #[inline(always)]
    pub fn law(&self) -> QueueNumber {
        QueueNumber(self.law.get() as u32)
    }
}

#[repr(C)]
#[derive(Zeroable)]
pub struct Shares {
    all: [Share; QueueNumber::CALLS as usize],
}

impl Shares {
    #[inline(always)]
    pub fn get(&self, host: QueueNumber) -> &Share {
        &self.all[host.0 as usize % self.all.len()]
    }
}
