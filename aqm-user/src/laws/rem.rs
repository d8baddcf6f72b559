//! Random exponential marking, as in Yan, Gao and Özbay (2005), equations (32) and (33):
//!
//! μ = max(0, μ + γ·(α·e + x2·Ts)), p = 1 − φ^−μ. With α = 0 and a utilisation below 1, μ is the link
//! price of (35).

use super::{Constants, Design, Domain, Key, Law, Nominal, Policy, Sample, Scheme, Shape, hollot::Gains};

pub const SCHEME: Scheme = Scheme {
    name: "rem",
    summary: "random exponential marking: a price on queue and rate error",
    source: "Yan, Gao, Özbay 2005, (32), (33) and (35)",
    keys: &[
        Key::new("alpha", Domain::NotNegative, "Hollot's rule", "weight of the queue error, for this period"),
        Key::new("gamma", Domain::Positive, "Hollot's rule", "step size of the price"),
        Key::new("phi", Domain::AboveOne, "1.001", "base of the marking function"),
        Key::new("utilization", Domain::Fraction, "1", "share of the capacity that the rate is held to"),
    ],
    build: |given| Box::new(Rem { given, price: 0.0 }),
};

struct Rem {
    given: Constants,
    price: f64,
}

impl Rem {
    /// At small p, REM is a PI controller with kp = γ·ln φ and ki = kp·α/Ts.
    fn constants(&self, link: &Nominal) -> [(&'static str, f64); 4] {
        let (Gains { kp, ki }, phi) = (Gains::derive(link), self.given.or("phi", 1.001));
        [("alpha", ki / kp * link.period.0), ("gamma", kp / phi.ln()), ("phi", phi), ("utilization", 1.0)]
            .map(|(name, derived)| (name, self.given.or(name, derived)))
    }
}

impl Law for Rem {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let [alpha, gamma, phi, utilization] = self.constants(link).map(|(_, value)| value);
        let x2 = sample.arrival.0 - utilization * link.capacity.0;
        self.price = (self.price + gamma * (alpha * link.error(sample) + x2 * link.period.0)).max(0.0);
        Shape::flat(1.0 - phi.powf(-self.price)).into()
    }

    fn design(&self, link: &Nominal) -> Design {
        Design::of(&self.constants(link))
    }

    fn bleed(&mut self, keep: f64) {
        self.price *= keep;
    }

    fn take_over(&mut self, link: &Nominal, _: &Sample, p: f64) {
        let [_, _, (_, phi), _] = self.constants(link);
        self.price = -(1.0 - p.min(0.999)).ln() / phi.ln();
    }
}
