//! Hollot's PI, as in Yan, Gao and Özbay (2005), equation (36): p = sat(p + a·e − b·e_previous).
//!
//! Clamping the state makes it the "incremental algorithm" of Park et al. (2003).

use super::{
    Constants, Design, Domain, Key, Law, Line, Nominal, Policy, Sample, Scheme, Shape, hollot::Gains,
};

pub const SCHEME: Scheme = Scheme {
    name: "pi",
    summary: "Hollot's incremental PI",
    source: "Yan, Gao, Özbay 2005, (36)",
    keys: &[
        Key::new("a", Domain::NotNegative, "Hollot's rule", "gain on the present error, for this period"),
        Key::new("b", Domain::NotNegative, "Hollot's rule", "gain on the previous error, for this period"),
    ],
    build: |given| Box::new(Pi { given, p: 0.0, previous_error: 0.0 }),
};

struct Pi {
    given: Constants,
    p: f64,
    previous_error: f64,
}

impl Pi {
    /// The bilinear transform of the continuous gains. If only one of a and b is given, the other
    /// keeps their ratio, which is where the controller's zero lies.
    fn coefficients(&self, link: &Nominal) -> (f64, f64) {
        let Gains { kp, ki } = Gains::derive(link);
        let half_step = (ki * link.period.0 / 2.0).min(kp / 2.0);
        let ratio = (kp - half_step) / (kp + half_step);
        let a = self.given.or("a", self.given.get("b").map_or(kp + half_step, |b| b / ratio));
        (a, self.given.or("b", a * ratio))
    }
}

impl Law for Pi {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let (a, b) = self.coefficients(link);
        let line = Line::through(link.target, self.p - b * self.previous_error, a);
        (self.p, self.previous_error) = (line.at(sample.queue), link.error(sample));
        Shape::line(line).into()
    }

    fn design(&self, link: &Nominal) -> Design {
        let (a, b) = self.coefficients(link);
        let design = Design::of(&[("a", a), ("b", b)]).requiring("integral action: a > b", a, f64::gt, b);
        Gains { kp: f64::midpoint(a, b), ki: (a - b) / link.period.0 }.judge(design, link)
    }

    fn bleed(&mut self, keep: f64) {
        self.p *= keep;
    }

    fn take_over(&mut self, link: &Nominal, sample: &Sample, p: f64) {
        (self.p, self.previous_error) = (p, link.error(sample));
    }
}
