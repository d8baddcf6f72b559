//! The fixed-point units of the packet path.

use bytemuck::{Pod, Zeroable};

/// A time on the monotonic clock, or a length of time, in sixteenths of a nanosecond.
///
/// A backlog is also measured in ticks: the time that the link needs to send it. The fraction keeps
/// small packets accurate at 100 Gbit/s, and the clock still lasts 18 years.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct Ticks(pub u64);

impl Ticks {
    pub const PER_SECOND: u64 = 16_000_000_000;
    /// A coarse time counts units of this many ticks, 1.024 µs, and wraps after 73 minutes.
    pub const PER_COARSE: u64 = 1 << 14;

    #[inline(always)]
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos << 4)
    }

    /// The time in 32 bits, for packing into a word with something else.
    #[inline(always)]
    pub const fn coarse(self) -> u32 {
        (self.0 / Self::PER_COARSE) as u32
    }
}

/// A probability with 30 fractional bits.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct Probability(pub u32);

impl Probability {
    pub const BITS: u32 = 30;
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1 << Self::BITS);

    /// Whether an event of this probability happens, given 32 random bits.
    #[inline(always)]
    pub const fn hits(self, random: u32) -> bool {
        random >> (32 - Self::BITS) < self.0
    }

    /// The expected number of hits in `tries`, at most one.
    #[inline(always)]
    pub fn times(self, tries: u32) -> Self {
        Self((u64::from(self.0) * u64::from(tries)).min(u64::from(Self::ONE.0)) as u32)
    }
}

/// The time that a link needs for one byte, in ticks with 16 fractional bits.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct ByteTime(pub u64);

impl ByteTime {
    const BITS: u32 = 16;
    /// Below this rate the time for the largest GSO packet would overflow.
    pub const MIN_BITS_PER_SECOND: u64 = 8_000;

    pub fn at(bits_per_second: u64) -> Self {
        let rate = bits_per_second.max(Self::MIN_BITS_PER_SECOND);
        Self(((((8 * Ticks::PER_SECOND) << Self::BITS) + rate / 2) / rate).max(1))
    }

    #[inline(always)]
    pub const fn of(self, bytes: u32) -> Ticks {
        Ticks((self.0.wrapping_mul(bytes as u64).wrapping_add(1 << (Self::BITS - 1))) >> Self::BITS)
    }
}
