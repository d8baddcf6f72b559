//! Santhi and Natarajan, equation (14): `vs` with the round trip taken from the queue.
//!
//! The paper prints Ṙ = x2/C where τ stood. That has the wrong unit, and at equilibrium it makes the
//! nominal term 1. The default is R = q/C + Tp, of its equation (4).

use super::{Constants, Design, Domain, Key, Law, Nominal, Policy, Sample, Scheme, vs};

const RTT_TERMS: &[&str] = &["measured", "printed"];

pub const SCHEME: Scheme = Scheme {
    name: "vs-delay",
    summary: "vs, with the queue's delay in the round trip",
    source: "Santhi, Natarajan, (14)",
    keys: &[
        vs::K_S,
        vs::ALPHA,
        vs::DELTA,
        Key::new("rtt_term", Domain::Words(RTT_TERMS), "measured", "measured is q/C + Tp; printed is x2/C"),
    ],
    build: |given| Box::new(VsDelay { as_printed: given.get("rtt_term") == Some(1.0), given }),
};

struct VsDelay {
    given: Constants,
    as_printed: bool,
}

impl Law for VsDelay {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let (c, tp) = (link.capacity.0, link.propagation.0);
        let rtt = if self.as_printed { link.excess(sample) / c } else { sample.queue.0 / c + tp };
        vs::Gains::new(&self.given, link).policy(link, sample, rtt, tp)
    }

    fn sliding_variable(&self, link: &Nominal, sample: &Sample) -> Option<f64> {
        Some(vs::Gains::new(&self.given, link).sliding_variable(link, sample))
    }

    fn design(&self, link: &Nominal) -> Design {
        let term = RTT_TERMS[usize::from(self.as_printed)];
        vs::Gains::new(&self.given, link).design(link).noting(format!("rtt_term = {term}"))
    }
}
