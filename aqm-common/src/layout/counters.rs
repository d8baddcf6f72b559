//! What has arrived, and what became of it.

use super::verdict::{Reason, Verdict};
use crate::summary::Summary;
use bytemuck::{Pod, Zeroable};

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Tally {
    pub segments: u64,
    pub bytes: u64,
}

impl Tally {
    #[inline(always)]
    pub fn add(&mut self, packet: Summary) {
        self.segments += u64::from(packet.segments);
        self.bytes += u64::from(packet.bytes);
    }
}

/// The value of the per-CPU `COUNTERS` map. Each segment of a GSO packet counts as a packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Counters {
    /// All arrivals, split into data and the rest: small packets and link control.
    pub data: Tally,
    pub small: Tally,
    pub marked: u64,
    pub dropped: u64,
    /// Those of the drops that the ceiling caused.
    pub overload_drops: u64,
    /// Those of the arrivals that policing dropped.
    pub policed_data: Tally,
    pub policed_small: Tally,
    /// Packets of light and young flows.
    pub light: u64,
}

const COUNTS: usize = size_of::<Counters>() / 8;

impl Counters {
    #[inline(always)]
    pub(crate) fn arrivals_like(&mut self, packet: Summary) -> &mut Tally {
        if packet.is_data() { &mut self.data } else { &mut self.small }
    }

    #[inline(always)]
    pub(crate) fn note(&mut self, packet: Summary, verdict: Verdict, reason: Reason) {
        let segments = u64::from(packet.segments);
        match verdict {
            Verdict::Pass => {}
            Verdict::Mark => self.marked += segments,
            Verdict::Drop => self.dropped += segments,
        }
        match reason {
            Reason::Light | Reason::Young => self.light += segments,
            Reason::Overload => self.overload_drops += segments,
            Reason::Policed if packet.is_data() => self.policed_data.add(packet),
            Reason::Policed => self.policed_small.add(packet),
            _ => {}
        }
    }

    pub const fn policed(&self) -> u64 {
        self.policed_data.segments + self.policed_small.segments
    }

    /// As if the packets that policing dropped had never come. They are no business of the law's.
    #[must_use]
    pub fn without_policed(self) -> Self {
        let (data, small, dropped) = (self.policed_data, self.policed_small, self.policed());
        let policed =
            Self { data, small, dropped, policed_data: data, policed_small: small, ..Self::default() };
        self.zip(policed, u64::saturating_sub)
    }

    pub const fn segments(&self) -> u64 {
        self.data.segments + self.small.segments
    }

    pub const fn bytes(&self) -> u64 {
        self.data.bytes + self.small.bytes
    }

    /// Saturates because the daemon may read a CPU's counters in the middle of a packet.
    pub const fn passed(&self) -> u64 {
        self.segments().saturating_sub(self.marked + self.dropped)
    }

    /// Combines two sets of counters, field by field.
    #[must_use]
    pub fn zip(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        let (left, right): ([u64; COUNTS], [u64; COUNTS]) = (bytemuck::cast(self), bytemuck::cast(other));
        bytemuck::cast::<[u64; COUNTS], Self>(core::array::from_fn(|index| {
            combine(left[index], right[index])
        }))
    }
}
