//! How much the shaper of downloads slows down, so that the modem's queue stays empty.
//!
//! - A download that we drop has already crossed the line, so it counts against the rate.
//! - When more arrives than the rate, the line is full, and most of the excess waits in the modem. It
//!   would drain only by the small margin below the line's rate. A short brake slows the senders' ACKs,
//!   and so moves that queue to us.

use crate::{
    estimate::Average,
    units::{Rate, Seconds},
};
use aqm_common::maps::Counters;

/// The toll moves in steps of this share of the rate. Each change of the shaper lets two packets through
/// at once, so steps are at least this long and this many bits apart.
const STEP: f64 = 0.015;
const BETWEEN_STEPS: Seconds = Seconds(0.25);
const BITS_BETWEEN_STEPS: f64 = 3.6e6;
/// Beyond this share, senders are not answering, and a lower rate would only cost the others.
const MOST: f64 = 0.3;

/// Arrivals are judged over at least this long and this many bits, and are too many above this share.
const WINDOW: Seconds = Seconds(0.018);
const WINDOW_BITS: f64 = 480_000.0;
const FULL: f64 = 1.035;
/// The brake takes this share of the rate, for at least this long.
const BRAKE: f64 = 0.4;
const BRAKE_TIME: Seconds = Seconds(0.025);

#[derive(Default)]
pub struct Toll {
    dropped: Average,
    share: f64,
    since_step: Seconds,
    /// Time and bits since arrivals were last judged.
    window: (Seconds, f64),
    /// Counts down. Below zero, the senders have yet to feel the brake.
    braking_for: Seconds,
}

impl Toll {
    /// The rate for the shaper, if the line is to carry `rate`.
    pub fn update(&mut self, arrivals: &Counters, elapsed: Seconds, rate: Rate, rtt: Seconds) -> Rate {
        // A flood that is policed comes whatever we do.
        let arrivals = arrivals.without_policed();
        let packet_bits = 8.0 * arrivals.data.bytes as f64 / arrivals.data.segments.max(1) as f64;
        let pause = Seconds(BETWEEN_STEPS.0.max(BITS_BETWEEN_STEPS / rate.0));
        self.dropped.update(arrivals.dropped as f64 * packet_bits / elapsed.0.max(1e-6), elapsed, pause);
        self.since_step.0 += elapsed.0;
        let wanted = (self.dropped.get() / rate.0).min(MOST);
        let is_due = (wanted - self.share).abs() > STEP || (wanted < STEP / 3.0 && self.share > 0.0);
        if is_due && self.since_step > pause {
            (self.share, self.since_step) = (STEP * (wanted / STEP).round(), Seconds(0.0));
        }
        self.braking_for.0 -= elapsed.0;
        self.window = (Seconds(self.window.0.0 + elapsed.0), self.window.1 + 8.0 * arrivals.bytes() as f64);
        if self.window.0.0 >= WINDOW.0.max(WINDOW_BITS / rate.0) {
            let (Seconds(time), bits) = std::mem::take(&mut self.window);
            if bits > FULL * rate.0 * time && self.braking_for.0 < -rtt.0 {
                self.braking_for = Seconds(BRAKE_TIME.0.max(WINDOW_BITS / 2.0 / rate.0));
            }
        }
        Rate((rate.0 * (1.0 - self.share())).max(Rate::MIN.0))
    }

    /// The share of the rate that the shaper gives up just now.
    pub fn share(&self) -> f64 {
        if self.braking_for.0 > 0.0 { self.share + BRAKE } else { self.share }
    }
}

#[test]
fn drops_are_charged_unless_they_are_a_floods() {
    use aqm_common::maps::Tally;
    let data = Tally { segments: 10, bytes: 10_000 };
    let rate_after = |arrivals: Counters| {
        let mut toll = Toll::default();
        (0..500).map(|_| toll.update(&arrivals, Seconds(0.01), Rate(8e6), Seconds(0.03)).0).last().unwrap()
    };
    let lossy = Counters { data, dropped: 1, ..Counters::default() };
    assert!((rate_after(lossy) / 7.2e6 - 1.0).abs() < 0.02);
    assert_eq!(rate_after(Counters { policed_data: Tally { segments: 1, bytes: 1000 }, ..lossy }), 8e6);
}
