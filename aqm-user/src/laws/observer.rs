//! Fan, Jiang, Panwar and Zhang: backstepping (10) on the window observer (3).
//!
//! p = sat(2τ/(Ŵ² + 2)·(1/τ − k1·C + τe/(Nρ) + k1·NŴ/τ + k2·τ·z2/N)), z2 = N/τ·(Ŵ + k1·e) − C.

use super::{Constants, Design, Domain, Key, Law, Line, Nominal, Policy, Sample, Scheme, Shape};

pub const SCHEME: Scheme = Scheme {
    name: "observer",
    summary: "backstepping on an observer of TCP's window; needs the queue only",
    source: "Fan, Jiang, Panwar, Zhang, (3) and (10)",
    keys: &[
        Key::new("k1", Domain::Positive, "from (11) and (12)", "gain from queue error to window"),
        Key::new("k2", Domain::Positive, "from (11) and (12)", "decay rate of the window error, per second"),
        Key::new(
            "rho",
            Domain::Positive,
            "from (11) and (12)",
            "weight of the window error against the queue's",
        ),
        Key::new("w0", Domain::NotNegative, "tau·C/N", "the observer's first window, in packets"),
        Key::new("q_max", Domain::Positive, "6 × target", "the largest backlog for which (11) must hold"),
    ],
    build: |given| Box::new(Observer { window: given.get("w0"), given }),
};

const MAX_SUB_STEPS: f64 = 1000.0;

struct Observer {
    given: Constants,
    window: Option<f64>,
}

struct Gains {
    k1: f64,
    k2: f64,
    rho: f64,
    q_max: f64,
}

impl Gains {
    /// Condition (12) is a budget of 1/τ: k1 takes a quarter of it and k2 half, as in the paper's
    /// example. Then ρ takes most of the room that both conditions leave.
    fn new(given: &Constants, link: &Nominal) -> Self {
        let (n, tau, c, w, target) = symbols(link);
        // Below one packet a window, the square in (11) would outgrow the rest.
        let share = (w * w).min(1.0) * (w * tau * c / target).min(1.0);
        let k1 = given.or("k1", share / (4.0 * tau * c));
        let k2 = given.or("k2", share / (2.0 * tau * w));
        let q_max = given.or("q_max", 6.0 * target);
        let spent = k1 * c + k2 * w;
        let by_11 = (spent - tau / 2.0 * (k1 * n / tau + k2).powi(2)) / (q_max - target).max(1.0);
        let room = by_11.min((1.0 / tau - spent) / target) - k1 * k2;
        let rho = given.or("rho", tau / (n * (0.9 * room).max(1e-3 * k1 * k2)));
        Self { k1, k2, rho, q_max }
    }
}

fn symbols(link: &Nominal) -> (f64, f64, f64, f64, f64) {
    (link.flows.middle(), link.rtt.middle(), link.capacity.0, link.window(), link.target.0)
}

impl Law for Observer {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let (n, tau, c, full_window, _) = symbols(link);
        let Gains { k1, k2, rho, .. } = Gains::new(&self.given, link);
        let w = self.window.unwrap_or(full_window);
        let scale = 2.0 * tau / (w * w + 2.0);
        let at_target = 1.0 / tau - k1 * c + k1 * n * w / tau + k2 * (w - full_window);
        let line = Line::through(link.target, scale * at_target, scale * (tau / (n * rho) + k1 * k2));
        self.observe(link, line.at(sample.queue));
        Shape::line(line).into()
    }

    fn observed_window(&self, link: &Nominal) -> Option<f64> {
        self.window.or(Some(link.window()))
    }

    fn observe(&mut self, link: &Nominal, p: f64) {
        let (tau, w) = (link.rtt.middle(), self.window.get_or_insert(link.window()));
        // The small term keeps a period of exactly τ/10 from rounding up to two steps.
        let steps = (link.period.0 / (tau / 10.0) - 1e-9).ceil().clamp(1.0, MAX_SUB_STEPS);
        for _ in 0..steps as u32 {
            *w = (*w + link.period.0 / steps * (1.0 / tau - (*w * *w + 2.0) * p / (2.0 * tau))).max(0.0);
        }
    }

    fn design(&self, link: &Nominal) -> Design {
        let (n, tau, c, w, target) = symbols(link);
        let Gains { k1, k2, rho, q_max } = Gains::new(&self.given, link);
        let (queue_gain, spent) = (k1 * k2 + tau / (rho * n), k1 * c + k2 * w);
        let bound_11 = spent - tau / 2.0 * (k1 * n / tau + k2).powi(2);
        Design::of(&[("k1", k1), ("k2", k2), ("rho", rho), ("w0", self.given.or("w0", w)), ("q_max", q_max)])
            .requiring("Fan's (11): p <= 1 up to q_max", queue_gain * (q_max - target), f64::le, bound_11)
            .requiring(
                "Fan's (12): p >= 0 at an empty queue",
                spent + queue_gain * target,
                f64::le,
                1.0 / tau,
            )
    }
}
