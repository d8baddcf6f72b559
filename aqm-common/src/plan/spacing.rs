//! From a probability to a yes or no for one packet.

use crate::{
    fixed::{Probability, Ticks},
    word::Word,
};
use bytemuck::{Pod, Zeroable};

/// How signals are spread over packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Spacing {
    mode: u64,
    weight: Probability,
    /// Half-lives for each coarse unit of time, with 32 fractional bits.
    fade: u32,
}

impl Spacing {
    /// Each packet draws for itself.
    pub const RANDOM: Self = Self { mode: 0, weight: Probability::ZERO, fade: 0 };
    /// RED's count correction: the gap between signals is uniform on 1..=1/p.
    pub const COUNTED: Self = Self { mode: 1, ..Self::RANDOM };
    const SLIDING_MODE: u64 = 2;

    /// Signals whenever the probability exceeds the level of recent signals. Each signal raises that
    /// level by `weight`, and it halves in `half_life`. Signals come evenly, and the first at once.
    pub fn sliding(weight: Probability, half_life: Ticks) -> Self {
        let fade = (Ticks::PER_COARSE << 32) / half_life.0.max(2 * Ticks::PER_COARSE);
        Self { mode: Self::SLIDING_MODE, weight, fade: fade.max(1) as u32 }
    }

    #[inline(always)]
    pub(crate) const fn is_sliding(&self) -> bool {
        self.mode == Self::SLIDING_MODE
    }

    /// What is left now of `SignalMemory::recent`.
    #[inline(always)]
    fn level(&self, recent: u64, now: Ticks) -> u64 {
        let age = now.coarse().wrapping_sub(recent as u32);
        // Another CPU may have read the clock after us and stored its signal before we looked.
        let age = if age > u32::MAX - (1 << 20) { 0 } else { age };
        faded(recent >> 32, u64::from(age) * u64::from(self.fade))
    }
}

/// What spacing remembers of earlier signals.
#[repr(C)]
#[derive(Zeroable)]
pub struct SignalMemory {
    /// The level at the last signal in the high half, and its coarse time in the low half.
    recent: Word,
    packets_since_signal: Word,
}

impl SignalMemory {
    /// Whether to signal a packet of `segments` segments, each due with probability `p` above zero.
    #[inline(always)]
    pub fn is_due(
        &self,
        spacing: &Spacing,
        p: Probability,
        segments: u32,
        now: Ticks,
        random: &impl Fn() -> u32,
    ) -> bool {
        if p >= Probability::ONE {
            true
        } else if spacing.is_sliding() {
            self.slide(spacing, p, now)
        } else if spacing.mode == Spacing::COUNTED.mode {
            self.count(p, segments, random())
        } else {
            p.times(segments).hits(random())
        }
    }

    /// Whether `is_due` would say no to any packet, and remember nothing of it.
    #[inline(always)]
    pub fn is_quiet(&self, spacing: &Spacing, p: Probability, now: Ticks) -> bool {
        p == Probability::ZERO
            || (p < Probability::ONE
                && spacing.is_sliding()
                && spacing.level(self.recent.get(), now) >= u64::from(p.0))
    }

    #[inline(always)]
    fn slide(&self, spacing: &Spacing, p: Probability, now: Ticks) -> bool {
        let recent = self.recent.get();
        let level = spacing.level(recent, now);
        let raised = (level + u64::from(spacing.weight.0)).min(u64::from(Probability::ONE.0));
        // Of two CPUs that race for one signal, only one gives it.
        level < u64::from(p.0) && self.recent.replace_if(recent, raised << 32 | u64::from(now.coarse()))
    }

    #[inline(always)]
    fn count(&self, p: Probability, segments: u32, random: u32) -> bool {
        let count = self.packets_since_signal.add(u64::from(segments)) as u32;
        // The test is random < p / (1 − count·p), without the division.
        let rest = u64::from(Probability::ONE.0 - p.times(count).0);
        let due = (u64::from(random) * rest) >> 32 < u64::from(p.times(segments).0);
        if due {
            self.packets_since_signal.set(0);
        }
        due
    }
}

/// `level` · 2^−`half_lives`, where `half_lives` has 32 fractional bits.
#[inline(always)]
fn faded(level: u64, half_lives: u64) -> u64 {
    let (whole, fraction) = (half_lives >> 32, (half_lives & 0xffff_ffff) >> 8);
    if whole >= 32 {
        return 0;
    }
    // A cubic for 2^−x on [0, 1], exact at both ends and in its slope at 0, in 24 fractional bits.
    let square = 3_934_256 - ((693_784 * fraction) >> 24);
    let linear = 11_629_080 - ((square * fraction) >> 24);
    let factor = (1 << 24) - ((linear * fraction) >> 24);
    (level * factor) >> (24 + whole)
}
