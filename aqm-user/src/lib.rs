//! Active queue management for Linux: the daemon that steers the eBPF packet path, its control
//! laws and commands, a fluid model, and a lab of real TCP. `docs/architecture.md` has the map.

pub mod commands;
pub mod config;
pub mod control;
pub mod daemon;
pub mod error;
pub mod estimate;
pub mod fluid;
pub mod kernel;
pub mod lab;
pub mod laws;
pub mod plot;
pub mod text;
pub mod trace_file;
pub mod tuning;
pub mod units;
