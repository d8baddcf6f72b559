//! Random early detection, as in Santhi and Natarajan, section III.
//!
//! The average moves once a period, by as much as that period's packets would have moved it. The
//! count correction runs in the kernel, for each packet.

use super::{Constants, Design, Domain, Key, Law, Nominal, Policy, Sample, Scheme, Shape, Spread};
use crate::{bad_usage, units::Packets};
use anyhow::Result;

pub const SCHEME: Scheme = Scheme {
    name: "red",
    summary: "random early detection on the averaged queue",
    source: "Santhi, Natarajan, section III",
    keys: &[
        Key::new("min_th", Domain::NotNegative, "target/2, or max_th/3", "where marking starts, in packets"),
        Key::new("max_th", Domain::Positive, "3 × min_th", "where p reaches max_p, in packets"),
        Key::new("max_p", Domain::Fraction, "0.1", "p at max_th"),
        Key::new(
            "w_q",
            Domain::Fraction,
            "an average over one second",
            "weight of each packet in the average",
        ),
        Key::new("gentle", Domain::Switch, "true", "rise to 1 at twice max_th, in place of a jump"),
    ],
    build: |given| Box::new(Red { given, average: 0.0 }),
};

struct Red {
    given: Constants,
    average: f64,
}

impl Red {
    fn thresholds(&self, link: &Nominal) -> (f64, f64) {
        let min_th = self.given.or("min_th", self.given.or("max_th", 1.5 * link.target.0) / 3.0);
        (min_th, self.given.or("max_th", if min_th > 0.0 { 3.0 * min_th } else { 2.0 * link.target.0 }))
    }

    fn constants(&self, link: &Nominal) -> [(&'static str, f64); 5] {
        let (min_th, max_th) = self.thresholds(link);
        let w_q = -(-1.0 / link.capacity.0).exp_m1();
        [("min_th", min_th), ("max_th", max_th), ("max_p", 0.1), ("w_q", w_q), ("gentle", 1.0)]
            .map(|(name, derived)| (name, self.given.or(name, derived)))
    }
}

impl Law for Red {
    fn step(&mut self, link: &Nominal, sample: &Sample) -> Policy {
        let [min_th, max_th, max_p, w_q, gentle] = self.constants(link).map(|(_, value)| value);
        // An idle queue decays as if the link had been sending all along.
        let rate = if sample.queue.0 > 0.0 { sample.arrival.0 } else { link.capacity.0 };
        self.average += (1.0 - (1.0 - w_q).powf(rate * link.period.0)) * (sample.queue.0 - self.average);
        let p = if self.average < max_th {
            max_p * (self.average - min_th) / (max_th - min_th)
        } else if gentle == 1.0 {
            max_p + (1.0 - max_p) * (self.average - max_th) / max_th
        } else {
            1.0
        };
        Policy { spread: Spread::Counted, ..Shape::flat(p).into() }
    }

    fn design(&self, link: &Nominal) -> Design {
        Design::of(&self.constants(link))
    }

    fn take_over(&mut self, _: &Nominal, sample: &Sample, _: f64) {
        self.average = sample.queue.0;
    }

    fn check(&self, link: &Nominal) -> Result<()> {
        let (min_th, max_th) = self.thresholds(link);
        if min_th >= max_th {
            bad_usage!(
                "min_th ({min_th}) is not below max_th ({max_th}); max_th is usually three times min_th"
            );
        }
        Ok(())
    }

    fn set_point(&self, link: &Nominal) -> Packets {
        Packets(self.thresholds(link).1)
    }
}
