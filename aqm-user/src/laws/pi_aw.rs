//! Park, Lim, Başar and Choi (2003), equations (83) to (86): PI with dynamic anti-windup.
//!
//! While p is saturated, a model of TCP and the queue is fed with the part of the controller's output
//! that was cut off, and the integrator sees the error that an unsaturated loop would have had.
//! Equations (82) and (86) misprint kp·ξ as kp·ζ; this follows (78).

use super::{
    Constants, Design, Law, Line, Nominal, Policy, Sample, Scheme, Shape,
    hollot::{self, Gains},
};
use std::collections::VecDeque;

pub const SCHEME: Scheme = Scheme {
    name: "pi-aw",
    summary: "PI with a dynamic anti-windup compensator",
    source: "Park, Lim, Başar, Choi 2003, (83) to (86)",
    keys: hollot::KEYS,
    build: |given| Box::new(PiAntiWindup { given, integral_term: 0.0, compensator: Compensator::default() }),
};

const MAX_SUB_STEPS: f64 = 1000.0;
/// No queue holds this many packets. Only gains that break Theorem 3 drive the model there.
const MAX_MODEL_QUEUE: f64 = 1e9;

struct PiAntiWindup {
    given: Constants,
    /// ki·I, not I, so that p does not jump when ki follows the traffic.
    integral_term: f64,
    compensator: Compensator,
}

#[derive(Default)]
struct Compensator {
    x1: f64,
    x2: f64,
    delay_line: VecDeque<f64>,
}

impl Compensator {
    fn advance(&mut self, link: &Nominal, kp: f64, zeta: f64) {
        let (n, r, c, ts) = (link.flows.min.0, link.rtt.max.0, link.capacity.0, link.period.0);
        let (a, b) = (-2.0 * n / (r * r * c), 2.0 * c * c / (3.0 * n));
        let m = (r / ts).round() as usize;
        self.delay_line.push_front(zeta - kp * self.x1);
        let eta = self.delay_line.get(m).copied().unwrap_or(0.0);
        self.delay_line.truncate(m);

        // Euler's rule diverges at Ts·|a| > 2. Past the cap on sub-steps, x2 has settled anyway.
        let steps = (ts * -a).ceil().clamp(1.0, MAX_SUB_STEPS);
        for _ in 0..steps as u32 {
            self.x1 += ts / steps * self.x2;
            self.x2 += (ts / steps).min(-1.0 / a) * (a * self.x2 + b * eta);
        }
        if self.x1.abs() > MAX_MODEL_QUEUE {
            *self = Self::default();
        }
    }
}

impl Law for PiAntiWindup {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let Gains { kp, ki } = Gains::given(&self.given, link);
        let (e, line) = (link.error(sample), Line::through(link.target, self.integral_term, kp));
        let v = kp * e + self.integral_term;
        let zeta = v - v.clamp(0.0, 1.0);
        if zeta == 0.0 {
            // Remark 3: out of saturation, the compensator must not linger.
            self.compensator = Compensator::default();
        }
        self.integral_term += ki * link.period.0 * (e - self.compensator.x1);
        self.compensator.advance(link, kp, zeta);
        Shape::line(line).into()
    }

    fn design(&self, link: &Nominal) -> Design {
        Gains::given(&self.given, link).design(link)
    }

    fn bleed(&mut self, keep: f64) {
        self.integral_term = self.integral_term.min(keep * self.integral_term);
    }

    fn take_over(&mut self, link: &Nominal, sample: &Sample, p: f64) {
        self.integral_term = p - Gains::given(&self.given, link).kp * link.error(sample);
    }
}
