//! A download that we drop has already crossed the line. Unless the shaper slows down by as much, the
//! line carries more than its rate, and the queue moves to the modem.

use crate::{
    estimate::Average,
    units::{Rate, Seconds},
};
use aqm_common::maps::Counters;

const MEMORY: Seconds = Seconds(0.3);
/// The toll moves in steps of this share of the rate, and not more often than this.
const STEP: f64 = 0.015;
const BETWEEN_STEPS: Seconds = Seconds(0.2);
/// Beyond this share, senders are not answering, and a lower rate would only cost the others.
const MOST: f64 = 0.3;

#[derive(Default)]
pub struct Toll {
    dropped: Average,
    share: f64,
    since_step: Seconds,
}

impl Toll {
    /// The rate for the shaper, if the line is to carry `rate`.
    pub fn update(&mut self, arrivals: &Counters, elapsed: Seconds, rate: Rate) -> Rate {
        // A flood that is policed comes whatever we do.
        let arrivals = arrivals.without_policed();
        let packet_bits = 8.0 * arrivals.data.bytes as f64 / arrivals.data.segments.max(1) as f64;
        self.dropped.update(arrivals.dropped as f64 * packet_bits / elapsed.0.max(1e-6), elapsed, MEMORY);
        self.since_step.0 += elapsed.0;
        let wanted = (self.dropped.get() / rate.0).min(MOST);
        let is_due = (wanted - self.share).abs() > STEP || (wanted < STEP / 3.0 && self.share > 0.0);
        if is_due && self.since_step > BETWEEN_STEPS {
            (self.share, self.since_step) = (STEP * (wanted / STEP).round(), Seconds(0.0));
        }
        Rate((rate.0 * (1.0 - self.share)).max(Rate::MIN.0))
    }

    pub fn share(&self) -> f64 {
        self.share
    }
}

#[test]
fn drops_are_charged_unless_they_are_a_floods() {
    use aqm_common::maps::Tally;
    let data = Tally { segments: 10, bytes: 10_000 };
    let rate_after = |arrivals: Counters| {
        let mut toll = Toll::default();
        (0..500).map(|_| toll.update(&arrivals, Seconds(0.01), Rate(8e6)).0).last().unwrap()
    };
    let lossy = Counters { data, dropped: 1, ..Counters::default() };
    assert!((rate_after(lossy) / 7.2e6 - 1.0).abs() < 0.02);
    assert_eq!(rate_after(Counters { policed_data: Tally { segments: 1, bytes: 1000 }, ..lossy }), 8e6);
}
