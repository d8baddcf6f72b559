//! The clock of the packet path, and the time that a thread has spent on a CPU.

use aqm_common::fixed::Ticks;
use nix::time::{ClockId, clock_gettime};
use std::{fs, sync::LazyLock, time::Duration};

/// The nanoseconds by which a time namespace shifts our clock. The packet path's is never shifted.
static OFFSET: LazyLock<i64> = LazyLock::new(|| {
    // The file describes the namespace of our children, which older kernels do not enter on exec.
    let namespace = |name: &str| fs::read_link(format!("/proc/self/ns/{name}")).ok();
    let offsets = fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    monotonic_offset(&offsets).filter(|_| namespace("time") == namespace("time_for_children")).unwrap_or(0)
});

fn monotonic_offset(offsets: &str) -> Option<i64> {
    let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic"))?;
    let mut numbers = line.split_whitespace().map(|number| number.parse::<i64>().ok());
    numbers.next()??.checked_mul(1_000_000_000)?.checked_add(numbers.next()??)
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).map(Duration::from).unwrap_or_default()
}

/// The clock of the packet path. It stands still while the machine is suspended.
pub fn now() -> Ticks {
    Ticks::from_nanos((read(ClockId::CLOCK_MONOTONIC).as_nanos() as u64).wrapping_sub(*OFFSET as u64))
}

pub(crate) fn thread_cpu_time() -> Duration {
    read(ClockId::CLOCK_THREAD_CPUTIME_ID)
}
