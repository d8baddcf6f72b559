//! Estimators of what the papers assume to be known. They have no I/O and no clock of their own.

pub(crate) mod backlog;
pub mod capacity;
pub(crate) mod coverage;
pub mod flows;
pub mod rtt;
pub mod traffic;

use crate::units::Seconds;

/// An exponential average over time, which uneven ticks do not distort. It starts from zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Average(f64);

impl Average {
    pub fn starting_at(value: f64) -> Self {
        Self(value)
    }

    pub fn update(&mut self, value: f64, elapsed: Seconds, memory: Seconds) {
        self.add(value, Weight::of(elapsed, memory));
    }

    pub(crate) fn add(&mut self, value: f64, weight: Weight) {
        self.0 += weight.0 * (value - self.0);
    }

    pub fn get(self) -> f64 {
        self.0
    }
}

/// That of a new value in an `Average`. It is dear to work out, and can serve for many.
#[derive(Clone, Copy)]
pub(crate) struct Weight(f64);

impl Weight {
    pub fn of(elapsed: Seconds, memory: Seconds) -> Self {
        Self(-(-elapsed.0 / memory.0).exp_m1())
    }
}

/// The value below which the share `rank` of `values` lies; `None` if there are none.
pub fn quantile(values: impl IntoIterator<Item = f64>, rank: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    let index = (values.len().checked_sub(1)? as f64 * rank).round() as usize;
    Some(*values.select_nth_unstable_by(index, f64::total_cmp).1)
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then_some(sum / count)
}
