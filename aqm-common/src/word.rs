//! A 64-bit cell that CPUs and the daemon share.
//!
//! `core` offers no read-modify-write atomics on the BPF target, although the instructions exist.

use bytemuck::Zeroable;
use core::cell::UnsafeCell;

#[repr(C, align(8))]
#[derive(Zeroable)]
pub struct Word(UnsafeCell<u64>);

// SAFETY: every access is a single aligned load, store or atomic instruction.
unsafe impl Sync for Word {}

#[cfg(target_arch = "bpf")]
impl Word {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        // SAFETY: the cell is valid and aligned, and BPF loads it in one instruction.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    pub fn set(&self, value: u64) {
        // SAFETY: the cell is valid and aligned, and BPF stores it in one instruction.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// Adds, wrapping, and returns the value before.
    #[inline(always)]
    pub fn add(&self, amount: u64) -> u64 {
        use core::intrinsics::{AtomicOrdering::SeqCst, atomic_xadd};
        // SAFETY: the cell is valid and aligned. With a weaker ordering LLVM emits the form of the
        // instruction that returns nothing.
        unsafe { atomic_xadd::<u64, u64, { SeqCst }>(self.0.get(), amount) }
    }

    /// Stores `new` if the cell still holds `old`.
    #[inline(always)]
    pub fn replace_if(&self, old: u64, new: u64) -> bool {
        use core::intrinsics::{AtomicOrdering::SeqCst, atomic_cxchg};
        // SAFETY: the cell is valid and aligned.
        unsafe { atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(self.0.get(), old, new).1 }
    }
}

#[cfg(not(target_arch = "bpf"))]
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

#[cfg(not(target_arch = "bpf"))]
impl Word {
    #[inline(always)]
    fn atomic(&self) -> &AtomicU64 {
        // SAFETY: the cell is aligned to 8 bytes and only ever accessed atomically.
        unsafe { AtomicU64::from_ptr(self.0.get()) }
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.atomic().load(SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.atomic().store(value, SeqCst);
    }

    /// Adds, wrapping, and returns the value before.
    pub fn add(&self, amount: u64) -> u64 {
        self.atomic().fetch_add(amount, SeqCst)
    }

    /// Stores `new` if the cell still holds `old`.
    pub fn replace_if(&self, old: u64, new: u64) -> bool {
        self.atomic().compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }
}
