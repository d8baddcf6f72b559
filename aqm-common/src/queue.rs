//! The queue model: what the backlog is now, between two samples of the real qdisc.

use crate::{fixed::Ticks, word::Word};
use bytemuck::Zeroable;

/// A queue, kept as the time at which it will be empty. It drains as the clock advances, so a
/// packet costs one atomic instruction and no lock.
#[repr(C)]
#[derive(Zeroable)]
pub struct QueueModel {
    empty_at: Word,
}

impl QueueModel {
    #[inline(always)]
    pub fn backlog(&self, now: Ticks) -> Ticks {
        // Signed, because BPF needs eight instructions for a saturating subtraction.
        Ticks((self.empty_at.get().wrapping_sub(now.0) as i64).max(0) as u64)
    }

    /// Adds a packet that takes `cost` to send.
    #[inline(always)]
    pub fn admit(&self, now: Ticks, cost: Ticks) {
        let empty_at = self.empty_at.get();
        // An idle queue restarts from now. Of two CPUs that both find it idle, the loser just adds.
        if empty_at >= now.0 || !self.empty_at.replace_if(empty_at, now.0.wrapping_add(cost.0)) {
            self.empty_at.add(cost.0);
        }
    }

    /// Corrects the backlog by `change`, keeping whatever other CPUs admit meanwhile.
    pub fn shift(&self, now: Ticks, change: i64) {
        match u64::try_from(change) {
            Ok(growth) => self.admit(now, Ticks(growth)),
            Err(_) => {
                self.empty_at.add(change.unsigned_abs().min(self.backlog(now).0).wrapping_neg());
            }
        }
    }
}
