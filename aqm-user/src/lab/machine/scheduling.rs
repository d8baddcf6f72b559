//! Where and how urgently the calling thread runs.

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

const THIS_THREAD: Pid = Pid::from_raw(0);

pub(crate) fn allowed_cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(THIS_THREAD).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect()
}

pub fn pin_to(cpu: usize) -> nix::Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    sched_setaffinity(THIS_THREAD, &only)
}

/// Lets the calling thread run ahead of ordinary ones, where that is allowed. Lateness is measured
/// either way.
pub(crate) fn hurry() {
    schedule_as(libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, 1);
}

/// Sets the policy of the calling thread, and says whether that was allowed.
pub(crate) fn schedule_as(policy: libc::c_int, priority: libc::c_int) -> bool {
    // SAFETY: all zeroes are a valid `sched_param`, which outlives the call; 0 is the calling thread.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority;
        libc::sched_setscheduler(0, policy, &raw const parameters) == 0
    }
}
