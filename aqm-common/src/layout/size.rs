//! How much a flow has lately sent.

use crate::{fixed::Ticks, word::Word};
use bytemuck::Zeroable;

/// In coarse units: a quarter of a second, which is several round trips.
const MEMORY: u64 = 1 << 18;

/// Bytes that fade with the time constant `Size::MEMORY`. The low half has the coarse time of the last.
#[repr(C)]
#[derive(Zeroable)]
pub struct Size(pub(crate) Word);

impl Size {
    pub const MEMORY: Ticks = Ticks(MEMORY * Ticks::PER_COARSE);

    /// It fades along a straight line, which over the short gaps of a busy flow is as good as the curve.
    #[inline(always)]
    pub(crate) fn at(&self, now: Ticks) -> u64 {
        let word = self.0.get();
        // Another CPU may have read the clock after us and stored its packet before we looked.
        let age = (now.coarse().wrapping_sub(word as u32) as i32).unsigned_abs();
        (word >> 32) * (MEMORY - u64::from(age).min(MEMORY)) / MEMORY
    }

    #[inline(always)]
    pub(crate) fn set(&self, bytes: u64, now: Ticks) {
        self.0.set(bytes.min(u32::MAX.into()) << 32 | u64::from(now.coarse()));
    }

    #[inline(always)]
    pub(crate) fn add(&self, bytes: u64, now: Ticks) {
        self.set(self.at(now) + bytes, now);
    }
}

/// The mean of the sizes that the latest packets' senders had.
#[repr(C)]
#[derive(Zeroable)]
pub struct MeanSize(Word);

impl MeanSize {
    /// About this many packets count.
    const PACKETS: u64 = 32;

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.get() / Self::PACKETS
    }

    #[inline(always)]
    pub(crate) fn add(&self, size: u64) {
        let sum = self.0.get();
        self.0.set(sum - sum / Self::PACKETS + size);
    }

    #[inline(always)]
    pub(crate) fn is_reached_by(&self, size: u64) -> bool {
        size >= self.get()
    }

    /// Unlike `is_reached_by`, this holds for a lone sender while it slows down too.
    #[inline(always)]
    pub(crate) fn is_nearly_reached_by(&self, size: u64) -> bool {
        self.is_reached_by(size + size / 8)
    }
}
