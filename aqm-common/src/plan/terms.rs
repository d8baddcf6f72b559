//! How a flow is to be treated.

use crate::fixed::ByteTime;
use bytemuck::{Pod, Zeroable};

/// What the daemon has made of a flow.
#[repr(u8)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Not judged yet.
    #[default]
    New,
    /// It takes its share, and gets a signal when it takes more.
    Heavy,
    /// One signal a round trip has not brought it down to its share, so it gets more.
    Pressed,
    /// Signals do not hold it, so what it sends beyond its share is dropped.
    Policed,
    /// It passes its host's queue, as ACKs do.
    Quick,
    /// It goes first, as a call does.
    Realtime,
}

/// The handle of the HTB under our shaper. Its classes have the queues' numbers.
pub const SCHEDULER_HANDLE: u32 = 0xa9a3_0000;

/// A queue under our shaper. From `SHARED` on, the number also stands for a host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueNumber(pub u32);

impl QueueNumber {
    pub const NONE: Self = Self(0);
    /// These two have strict priority, in this order.
    pub const REALTIME: Self = Self(1);
    pub const QUICK: Self = Self(2);
    /// For all, where hosts are not told apart, and for what the program has not sorted.
    pub const SHARED: Self = Self(3);
    pub const BACKGROUND: Self = Self(4);
    /// The numbers for hosts.
    pub const HOSTS: core::ops::Range<u32> = 256..512;
    pub(crate) const COUNT: usize = Self::BACKGROUND.0 as usize + 1 + 256;
    pub(crate) const BITS: u32 = 9;
    pub(crate) const MASK: u64 = (1 << Self::BITS) - 1;

    /// Below `COUNT`, by arithmetic whose range the verifier can follow.
    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        (self.0 as usize & 255) + (self.0 as usize >> 8 & 1) * (Self::COUNT - 256)
    }
}

/// A class, a host, and the price: the time for a byte at the rate that the flow may have.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Terms(pub u64);

impl Terms {
    const CLASS: u64 = 7;
    pub(crate) const WANTS_NAME: u64 = 8;
    /// Its host has so many flows that any other may take its slot.
    pub(crate) const SURPLUS: u64 = 16;
    const STARTING: u64 = 32;
    const HOST_SHIFT: u32 = 6;
    const PRICE_SHIFT: u32 = Self::HOST_SHIFT + QueueNumber::BITS;

    /// For a flow whose host is not known.
    pub const fn new(class: Class, price: ByteTime, wants_name: bool) -> Self {
        Self(price.0 << Self::PRICE_SHIFT | if wants_name { Self::WANTS_NAME } else { 0 } | class as u64)
    }

    #[must_use]
    pub const fn of_host(self, host: QueueNumber, is_surplus: bool) -> Self {
        Self(self.0 | (host.0 as u64) << Self::HOST_SHIFT | if is_surplus { Self::SURPLUS } else { 0 })
    }

    /// With `holds`, for a transfer that may be in slow start.
    #[must_use]
    pub const fn starting(self, holds: bool) -> Self {
        Self(self.0 | if holds { Self::STARTING } else { 0 })
    }

    #[inline(always)]
    pub(crate) const fn is_starting(self) -> bool {
        self.0 & Self::STARTING != 0
    }

    #[inline(always)]
    pub(crate) const fn with_class(self, class: Class) -> Self {
        Self(self.0 & !Self::CLASS | class as u64)
    }

    #[inline(always)]
    pub const fn is(self, class: Class) -> bool {
        self.0 & Self::CLASS == class as u64
    }

    #[inline(always)]
    pub const fn is_at_least(self, class: Class) -> bool {
        self.0 & Self::CLASS >= class as u64
    }

    #[inline(always)]
    pub(crate) const fn wants_name(self) -> bool {
        self.0 & Self::WANTS_NAME != 0
    }

    #[inline(always)]
    pub const fn host(self) -> QueueNumber {
        QueueNumber((self.0 >> Self::HOST_SHIFT & QueueNumber::MASK) as u32)
    }

    #[inline(always)]
    pub const fn price(self) -> ByteTime {
        ByteTime(self.0 >> Self::PRICE_SHIFT)
    }
}
