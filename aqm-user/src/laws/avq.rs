//! The adaptive virtual queue, as in Yan, Gao and Özbay (2005), equation (34): dC̃/dt = α·(γ·C − r).
//!
//! Packets are marked while a virtual queue, which drains at C̃, is past the target.

use super::{Constants, Design, Domain, Key, Law, Nominal, Policy, Sample, Scheme, Shape};
use crate::units::PacketRate;

pub const SCHEME: Scheme = Scheme {
    name: "avq",
    summary: "adaptive virtual queue: trades a little capacity for an empty real queue",
    source: "Yan, Gao, Özbay 2005, (34)",
    keys: &[
        Key::new("alpha", Domain::NotNegative, "0.15", "how fast the virtual capacity adapts, per second"),
        Key::new("gamma", Domain::Fraction, "0.98", "the utilisation to aim for"),
    ],
    build: |given| Box::new(Avq { given, share: 1.0 }),
};

/// A virtual queue that never drained would mark for ever.
const MIN_SHARE: f64 = 0.01;

struct Avq {
    given: Constants,
    /// C̃/C, which stays meaningful when the capacity changes.
    share: f64,
}

impl Avq {
    fn constants(&self) -> [(&'static str, f64); 2] {
        [("alpha", 0.15), ("gamma", 0.98)].map(|(name, default)| (name, self.given.or(name, default)))
    }
}

impl Law for Avq {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let [alpha, gamma] = self.constants().map(|(_, value)| value);
        let virtual_capacity = Some(PacketRate(self.share * link.capacity.0));
        let change = alpha * (gamma - sample.arrival.0 / link.capacity.0) * link.period.0;
        self.share = (self.share + change).clamp(MIN_SHARE, 1.0);
        Policy { virtual_capacity, ..Shape::step(link.target).into() }
    }

    fn design(&self, _: &Nominal) -> Design {
        Design::of(&self.constants())
    }

    /// What the virtual queue cannot drain is marked.
    fn take_over(&mut self, _: &Nominal, _: &Sample, p: f64) {
        self.share = (1.0 - p).max(MIN_SHARE);
    }
}
