//! What the eBPF program and the daemon of aqm share: the layout of the maps, and everything that
//! happens to a packet. All of it is integer arithmetic without I/O, so the same code runs in the
//! kernel and on the host.
#![no_std]
#![cfg_attr(target_arch = "bpf", feature(core_intrinsics), allow(internal_features))]

pub mod accounts;
pub mod curve;
pub mod decision;
pub mod echoes;
pub mod ecn;
pub mod fixed;
pub mod flows;
pub mod isolation;
pub mod lanes;
pub mod maps;
pub mod packet;
pub mod plan;
pub mod queue;
mod segments;
#[doc(hidden)]
pub mod shortcut;
pub mod spacing;
pub mod summary;
pub mod trace;
mod verdict;
pub mod word;
