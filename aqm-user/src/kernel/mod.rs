//! All that touches the kernel: netlink, qdiscs, the loaded program and its hooks.

pub mod bottleneck;
pub(crate) mod clock;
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

pub use clock::now;
