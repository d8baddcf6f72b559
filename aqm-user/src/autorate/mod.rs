//! Finds a line's rate from the delay in the modem's queue. Like a law, this has no I/O and no clock.
//!
//! `delay` turns echoes into the modem's delay, and `finder` turns that delay into a rate.

mod delay;
mod finder;
mod line_rate;
mod overrate;
#[cfg(test)]
mod tests;

pub use delay::{DelayMeter, Trip};
pub use finder::{Finder, Load};
pub use line_rate::{AutoRate, Bounds, LineRate};
pub use overrate::{Observation, Overrate};
