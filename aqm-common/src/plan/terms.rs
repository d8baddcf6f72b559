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
    /// Light, but it may come in bursts.
    Modest,
    /// Light and thin, like a call.
    Light,
}

/// A class, and the price: the time for a byte at the rate that the flow may have.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Terms(pub u64);

impl Terms {
    const CLASS: u64 = 7;
    pub(crate) const WANTS_NAME: u64 = 8;

    pub const fn new(class: Class, price: ByteTime, wants_name: bool) -> Self {
        Self(price.0 << 4 | if wants_name { Self::WANTS_NAME } else { 0 } | class as u64)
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
    pub const fn price(self) -> ByteTime {
        ByteTime(self.0 >> 4)
    }
}
