//! The sliding-mode scheme that Yan, Gao and Özbay (2005) criticise, equations (38) and (39):
//!
//! p = sat(α·e) if e·(w·e + x2) > 0, else sat(β·e). It saturates a packet away from the target.

use super::{Bound, Constants, Design, Domain, Key, Law, Line, Nominal, Policy, Sample, Scheme, Shape};
use crate::units::Packets;

pub const SCHEME: Scheme = Scheme {
    name: "smvs",
    summary: "an earlier sliding-mode law; there to show that it degenerates to on/off",
    source: "Yan, Gao, Özbay 2005, (38) and (39)",
    keys: &[
        Key::new("alpha", Domain::Any, "0.96", "gain while the error and the surface have the same sign"),
        Key::new("beta", Domain::Any, "-0.96", "gain otherwise"),
        Key::new("w", Domain::Positive, "C/target", "slope of the surface, per second"),
    ],
    build: |given| Box::new(Smvs(given)),
};

struct Smvs(Constants);

impl Smvs {
    fn constants(&self, link: &Nominal) -> [(&'static str, f64); 3] {
        [("alpha", 0.96), ("beta", -0.96), ("w", link.capacity.0 / link.target.0)]
            .map(|(name, derived)| (name, self.0.or(name, derived)))
    }
}

impl Law for Smvs {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let [alpha, beta, w] = self.constants(link).map(|(_, value)| value);
        let (target, surface) = (link.target.0, link.target.0 - link.excess(sample) / w);
        let line = |gain: f64| Line::through(link.target, 0.0, gain);
        Shape::line(line(alpha))
            .then(Bound::From(Packets(target.min(surface))), line(beta))
            .then(Bound::Above(Packets(target.max(surface))), line(alpha))
            .into()
    }

    fn sliding_variable(&self, link: &Nominal, sample: &Sample) -> Option<f64> {
        let [.., (_, w)] = self.constants(link);
        Some(w * link.error(sample) + link.excess(sample))
    }

    fn design(&self, link: &Nominal) -> Design {
        Design::of(&self.constants(link))
    }
}
