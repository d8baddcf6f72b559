//! A probability as a piecewise-linear function of the backlog.

use crate::fixed::{Probability, Ticks};
use bytemuck::{Pod, Zeroable};

/// Enough for three straight lines, each clamped to [0, 1].
pub const MAX_SEGMENTS: usize = 9;
const SLOPE_BITS: u32 = 31;

/// One straight piece, for backlogs from `start` up to but excluding `end`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Segment {
    pub end: Ticks,
    pub start: Ticks,
    /// The change of probability for each `1 << shift` ticks, with `SLOPE_BITS` more fractional bits.
    slope: i64,
    at_start: Probability,
    /// Scales the width below 2³⁰, so that no product overflows whatever the link's rate.
    shift: u32,
}

impl Segment {
    /// A segment that no backlog reaches.
    pub const NEVER: Self = Self {
        end: Ticks(u64::MAX),
        start: Ticks(u64::MAX),
        slope: 0,
        at_start: Probability::ZERO,
        shift: 0,
    };

    pub fn new(start: Ticks, end: Ticks, at_start: Probability, at_end: Probability) -> Self {
        let width = end.0.saturating_sub(start.0);
        let shift = (u64::BITS - width.leading_zeros()).saturating_sub(30);
        let rise = i64::from(at_end.0) - i64::from(at_start.0);
        let slope = (rise << SLOPE_BITS) / (width >> shift).max(1) as i64;
        Self { end, start, slope, at_start, shift }
    }

    /// The probability at a backlog inside the segment.
    #[inline(always)]
    pub fn at(&self, backlog: Ticks) -> Probability {
        let along = backlog.0.wrapping_sub(self.start.0).wrapping_shr(self.shift) as i64;
        let rise = along.wrapping_mul(self.slope) >> SLOPE_BITS;
        Probability(self.at_start.0.wrapping_add(rise as u32))
    }
}

/// Segments in rising order, the first from zero, each from the end of the one before.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Curve(pub [Segment; MAX_SEGMENTS]);

impl Curve {
    /// The probability at `backlog`; zero beyond the last segment.
    #[inline(always)]
    pub fn at(&self, backlog: Ticks) -> Probability {
        for segment in &self.0 {
            if backlog < segment.end {
                return segment.at(backlog);
            }
        }
        Probability::ZERO
    }

    /// A backlog below which the probability is zero.
    pub(super) fn zero_below(&self) -> Ticks {
        let zeros =
            self.0.iter().take_while(|segment| segment.at_start == Probability::ZERO && segment.slope == 0);
        zeros.last().map_or(Ticks(0), |segment| segment.end)
    }
}
