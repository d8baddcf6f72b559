//! All that touches the kernel: netlink, qdiscs, the loaded program and its hooks.

pub mod bottleneck;
pub mod ethtool;
pub mod hook;
pub mod htb;
pub mod link;
pub mod netlink;
pub mod privileges;
pub mod program;
pub mod qdisc;
pub mod runtime_dir;
pub mod shaper;

use aqm_common::fixed::Ticks;
use nix::time::{ClockId, clock_gettime};
use std::time::Duration;

/// The clock of the packet path. It stands still while the machine is suspended.
pub fn now() -> Ticks {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).map(Duration::from).unwrap_or_default();
    Ticks::from_nanos(time.as_nanos() as u64)
}
