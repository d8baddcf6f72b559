//! How plans get from the daemon to the packet path.

use super::Plan;
use crate::word::Word;
use bytemuck::Zeroable;
use core::cell::UnsafeCell;

/// The last few plans. The daemon fills the next slot and then points to it.
#[repr(C)]
#[derive(Zeroable)]
pub struct PlanRing<const SLOTS: usize = 4> {
    generation: Word,
    slots: [UnsafeCell<Plan>; SLOTS],
}

// SAFETY: the one writer only touches a slot that is not current, and `is_intact` tells a reader
// who was held up for so long that its slot came round again.
unsafe impl<const SLOTS: usize> Sync for PlanRing<SLOTS> {}

impl<const SLOTS: usize> PlanRing<SLOTS> {
    /// The plan in force, and its generation for `is_intact`.
    #[inline(always)]
    pub fn current(&self) -> (&Plan, u64) {
        let generation = self.generation.get();
        // SAFETY: every bit pattern is a plan, and the slot is not written while it is intact.
        (unsafe { &*self.slots[(generation % SLOTS as u64) as usize].get() }, generation)
    }

    /// Whether all that was read from the plan of `generation` came from that one plan.
    #[inline(always)]
    pub fn is_intact(&self, generation: u64) -> bool {
        // Keeps the compiler from moving reads of the plan below the check.
        core::hint::black_box(());
        self.generation.get().wrapping_sub(generation) < SLOTS as u64 - 1
    }

    /// # Safety
    /// Only one thread may publish to a ring.
    pub unsafe fn publish(&self, plan: &Plan) {
        let next = self.generation.get().wrapping_add(1);
        // SAFETY: the caller is the only writer, and readers have left this slot or will notice.
        unsafe { self.slots[(next % SLOTS as u64) as usize].get().write_volatile(*plan) };
        self.generation.set(next);
    }
}
