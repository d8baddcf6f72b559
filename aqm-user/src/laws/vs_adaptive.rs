use super::{Ceiling, Constants, Design, Domain, Key, Law, Line, Nominal, Policy, Sample, Scheme, Shape, Spread};
use crate::units::{Packets, Seconds};

pub const SCHEME: Scheme = Scheme {
    name: "vs-adaptive",
    summary: "sliding mode that allows for the feedback delay; nothing to tune",
    source: "this project",
    keys: &[
        Key::new("gain", Domain::Positive, "0.5", "share of a queue error that is answered at once"),
        Key::new("memory", Domain::Positive, "1", "round trips for which a signal counts as in flight"),
        Key::new("reset", Domain::Positive, "4", "round trips in which the bias removes an offset"),
        Key::new("lift", Domain::NotNegative, "0.25", "how far the surface may rise above the target"),
        Key::new("max_drop", Domain::Fraction, "0.15", "the most that the law drops"),
        Key::new("dmin", Domain::Positive, "1.5", ""),
        Key::new("idle", Domain::NotNegative, "1", ""),
        Key::new("width", Domain::NotNegative, "0.5", ""),
    ],
    build: |given| Box::new(VsAdaptive { given, bias: 0.0, squeeze: 0.0, arrival: 0.0, far_above: 0.0, far_below: 0.0 }),
};

struct VsAdaptive {
    given: Constants,
    bias: f64,
    squeeze: f64,
    arrival: f64,
    far_above: f64,
    far_below: f64,
}

impl Law for VsAdaptive {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let g = &self.given;
        let (c, q) = (link.capacity.0, sample.queue.0);
        let target = link.target.0.max(2.0);
        let rtt = link.rtt.middle().max(link.period.0).max(4.0 / c);
        let dt = link.period.0 / rtt;
        let pipe = c * rtt;
        let relief = (0.4 * pipe / link.flows.middle()).max(g.or("dmin", 1.5));
        let memory = g.or("memory", if link.queue_is_virtual { 4.0 } else { 1.0 });
        let slope = g.or("gain", 0.5) / (relief * pipe * memory);
        let max_drop = g.or("max_drop", 0.15);
        let most = max_drop + (1.0 - max_drop) * sample.ecn_share;
        let least = -slope * g.or("lift", 0.25) * target;
        self.bias = self.bias.clamp(least, most);

        let ceiling = (self.bias >= most / 2.0).then(|| {
            let start = target * (2.0 - self.squeeze);
            Ceiling { start: Packets(start), end: Packets(start + (g.or("width", 0.5) * target).max(2.0)) }
        });
        let policy = Policy {
            spread: Spread::Sliding(Seconds(memory * rtt)),
            max_drop,
            ceiling,
            ..Shape::line(Line::through(Packets(target), self.bias, slope)).into()
        };

        self.arrival += dt * (sample.arrival.0 - self.arrival);
        let shortfall = if q < 1.0 && !link.queue_is_virtual { (c - self.arrival).max(0.0) * rtt } else { 0.0 };
        let error = q - target - g.or("idle", 1.0) * shortfall;
        let step = dt / (g.or("reset", 4.0) * memory);
        self.far_above = if q > 2.0 * target { self.far_above + dt } else { 0.0 };
        self.far_below = if q < target / 4.0 { self.far_below + dt } else { 0.0 };
        if self.squeeze > 0.0 || (self.bias >= most && error > 0.0) {
            self.squeeze = (self.squeeze + step * (error / target).clamp(-1.0, 1.0)).clamp(0.0, 1.5);
            self.bias = most;
        } else {
            self.bias += step * error * (slope + 2.0 * self.bias.max(0.0) / pipe);
            if self.far_above > 3.0 {
                self.bias += dt * 0.7 * self.bias.max(1.0 / pipe);
            }
        }
        if self.far_below > 3.0 && self.bias > 0.0 {
            self.squeeze = 0.0;
            self.bias -= dt * 0.5 * self.bias;
        }
        policy
    }

    fn design(&self, _: &Nominal) -> Design {
        Design::of(&[])
    }

    fn take_over(&mut self, _: &Nominal, sample: &Sample, p: f64) {
        (self.bias, self.arrival) = (p, sample.arrival.0);
    }
}
