//! Yan, Gao and Özbay (2005), equations (14) and (31):
//!
//! p = sat(1/(1 + (rτ/M)²/2) + (α·T1/√2·k_s·|x2|/r + δ)·sign S), with S = k_s·e + x2.

use super::{Bound, Constants, Design, Domain, Key, Law, Line, Nominal, Policy, Sample, Scheme, Shape};
use crate::{text::number, units::Packets};
use std::f64::consts::SQRT_2;

pub const K_S: Key = Key::new(
    "k_s",
    Domain::Positive,
    "C/target (Remark 1), at most 2/tau",
    "decay rate on the surface, per second",
);
pub const ALPHA: Key =
    Key::new("alpha", Domain::NotNegative, "1", "weight of the rate error in the switching term");
pub const DELTA: Key =
    Key::new("delta", Domain::NotNegative, "just above gamma of (16)", "least switching term");

pub const SCHEME: Scheme = Scheme {
    name: "vs",
    summary: "sliding-mode control on queue and rate error",
    source: "Yan, Gao, Özbay 2005, (14) and (31)",
    keys: &[K_S, ALPHA, DELTA],
    build: |given| Box::new(Vs(given)),
};

struct Vs(Constants);

impl Law for Vs {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        Gains::new(&self.0, link).policy(link, sample, link.rtt.middle(), link.rtt.max.0)
    }

    fn design(&self, link: &Nominal) -> Design {
        Gains::new(&self.0, link).design(link)
    }

    fn sliding_variable(&self, link: &Nominal, sample: &Sample) -> Option<f64> {
        Some(Gains::new(&self.0, link).sliding_variable(link, sample))
    }
}

pub struct Gains {
    k_s: f64,
    alpha: f64,
    delta: f64,
}

impl Gains {
    pub fn new(given: &Constants, link: &Nominal) -> Self {
        Self {
            // Remark 1 balances the two terms of S, and warns that a large k_s saturates p. At a
            // short target it would, so k_s·τ stays within the 2 of the paper's example.
            k_s: given.or("k_s", (link.capacity.0 / link.target.0).min(2.0 / link.rtt.middle())),
            alpha: given.or("alpha", 1.0),
            delta: given.or("delta", (gamma(link) + 0.01).max(0.02)),
        }
    }

    /// A step at the backlog where S changes sign.
    pub fn policy(&self, link: &Nominal, sample: &Sample, tau: f64, t1: f64) -> Policy {
        let (r, x2) = (sample.arrival.0, link.excess(sample));
        let nominal = 1.0 / (1.0 + (r * tau / link.flows.middle()).powi(2) / 2.0);
        let switching = self.alpha * t1 / SQRT_2 * self.k_s * x2.abs() / r.max(1.0) + self.delta;
        let surface = Packets(link.target.0 - x2 / self.k_s);
        Shape::flat(nominal - switching)
            .then(Bound::From(surface), Line::flat(nominal))
            .then(Bound::Above(surface), Line::flat(nominal + switching))
            .into()
    }

    pub fn sliding_variable(&self, link: &Nominal, sample: &Sample) -> f64 {
        self.k_s * link.error(sample) + link.excess(sample)
    }

    pub fn design(&self, link: &Nominal) -> Design {
        let from_idle = self.k_s * link.target.0 + link.capacity.0;
        let reaching_time = link.rtt.middle().powi(2) / (self.delta * link.flows.middle()) * from_idle;
        Design::of(&[("k_s", self.k_s), ("alpha", self.alpha), ("delta", self.delta)])
            .requiring("Yan's Theorem 1: alpha >= 1", self.alpha, f64::ge, 1.0)
            .requiring("Yan's Theorem 1, (16): delta > gamma", self.delta, f64::gt, gamma(link))
            .noting(format!("reaching time from an idle link, by (23): at most {} s", number(reaching_time)))
    }
}

/// Equation (16): how far the nominal term can be off.
fn gamma(link: &Nominal) -> f64 {
    let (m, tau) = (link.flows.middle(), link.rtt.middle());
    let (fewest, t0) = (link.flows.min.0, link.rtt.min.0);
    (m / fewest + tau / t0) * ((m - fewest) / m + (tau - t0) / tau) / 4.0
}
