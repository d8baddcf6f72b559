//! From measurements to a plan, without I/O: nominal values, the law, the guards, and the step from
//! floating point to the integers of the packet path.

pub mod compile;
mod controller;
mod guards;
pub mod nominal;
pub mod offline;
pub(crate) mod watchdog;

pub use controller::{Controller, Measurement, Path};
