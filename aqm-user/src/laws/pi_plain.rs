//! Park, Lim, Başar and Choi (2003), equation (4): p = sat(kp·e + ki·∫e). It winds up.

use super::{
    Constants, Design, Law, Line, Nominal, Policy, Sample, Scheme, Shape,
    hollot::{self, Gains},
};

pub const SCHEME: Scheme = Scheme {
    name: "pi-plain",
    summary: "PI without anti-windup; there to show the windup",
    source: "Park, Lim, Başar, Choi 2003, (4)",
    keys: hollot::KEYS,
    build: |given| Box::new(PiPlain { given, integral_term: 0.0 }),
};

struct PiPlain {
    given: Constants,
    /// ki·I, not I, so that p does not jump when ki follows the traffic.
    integral_term: f64,
}

impl Law for PiPlain {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let Gains { kp, ki } = Gains::given(&self.given, link);
        let line = Line::through(link.target, self.integral_term, kp);
        self.integral_term += ki * link.period.0 * link.error(sample);
        Shape::line(line).into()
    }

    fn design(&self, link: &Nominal) -> Design {
        Gains::given(&self.given, link).design(link)
    }

    fn take_over(&mut self, link: &Nominal, sample: &Sample, p: f64) {
        self.integral_term = p - Gains::given(&self.given, link).kp * link.error(sample);
    }
}
