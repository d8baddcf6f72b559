//! How much the shaper of downloads slows down, so that the modem's queue stays empty.
//!
//! - A download that we drop has already crossed the line, so it counts against the rate.
//! - When more arrives than the rate, the line is full, and most of the excess waits in the modem. It
//!   would drain only by the small margin below the line's rate. A short brake slows the senders' ACKs,
//!   and so moves that queue to us. It is for the bursts of new flows; steady ones would only lose by it.

use crate::{
    estimate::Average,
    units::{Rate, Seconds},
};
use aqm_common::maps::Counters;

/// The correction moves in steps of this share of the rate. Each change of the shaper lets two packets through
/// at once, so steps are at least this long and this many bits apart.
const STEP: f64 = 0.015;
const BETWEEN_STEPS: Seconds = Seconds(0.25);
const BITS_BETWEEN_STEPS: f64 = 3.6e6;
/// Beyond this share, senders are not answering, and a lower rate would only cost the others.
const MOST: f64 = 0.3;

/// Arrivals beyond this share of the rate add up. TCP's steady growth stays below it, and a pair of
/// packets that come together stays below the sum that sets off the brake.
const FULL: f64 = 1.015;
const MOST_EXCESS_BITS: f64 = 24_000.0;
/// Flows are starting while young ones have this share of the link.
const STARTING: f64 = 0.01;
/// The brake takes this share of the rate, for at least this long and this many bits, and twice as long
/// each time that the line is full again at once.
const BRAKE: f64 = 0.4;
const BRAKE_TIME: Seconds = Seconds(0.012);
const LONGEST_BRAKE: Seconds = Seconds(0.1);
const BRAKE_BITS: f64 = 120_000.0;

#[derive(Default)]
pub struct DownloadCorrection {
    dropped: Average,
    share: f64,
    since_step: Seconds,
    excess_bits: f64,
    /// Counts down. Below zero, the senders have yet to feel the brake.
    braking_for: Seconds,
    last_brake: Seconds,
    /// New flows are coming, which may need the brake at any moment.
    pub is_starting: bool,
}

impl DownloadCorrection {
    /// The rate for the shaper, if the line is to carry `rate`, of which young flows have lately taken `young`.
    pub fn update(
        &mut self,
        arrivals: &Counters,
        elapsed: Seconds,
        rate: Rate,
        young: Rate,
        rtt: Seconds,
    ) -> Rate {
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
        let excess = 8.0 * arrivals.bytes() as f64 - FULL * rate.0 * elapsed.0;
        self.excess_bits =
            if self.braking_for.0 < -rtt.0 { (self.excess_bits + excess).max(0.0) } else { 0.0 };
        self.is_starting = young.0 > STARTING * rate.0;
        if self.excess_bits > MOST_EXCESS_BITS && self.is_starting {
            // If the line is full again at once, the last brake was too short.
            let is_again = self.braking_for.0 > -3.0 * rtt.0;
            self.last_brake.0 = if is_again { (2.0 * self.last_brake.0).min(LONGEST_BRAKE.0) } else { 0.0 }
                .max(BRAKE_TIME.0.max(BRAKE_BITS / rate.0));
            self.braking_for = self.last_brake;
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
        let mut correction = DownloadCorrection::default();
        (0..500)
            .map(|_| correction.update(&arrivals, Seconds(0.01), Rate(8e6), Rate(0.0), Seconds(0.03)).0)
            .last()
            .unwrap()
    };
    let lossy = Counters { data, dropped: 1, ..Counters::default() };
    assert!((rate_after(lossy) / 7.2e6 - 1.0).abs() < 0.02);
    assert_eq!(rate_after(Counters { policed_data: Tally { segments: 1, bytes: 1000 }, ..lossy }), 8e6);
}

#[test]
fn only_a_lasting_excess_of_starting_flows_is_braked() {
    let brakes = |bytes: [u64; 2], young: f64| {
        let mut correction = DownloadCorrection::default();
        bytes.into_iter().cycle().take(200).any(|bytes| {
            let data = aqm_common::maps::Tally { segments: bytes / 1500, bytes };
            correction
                .update(
                    &Counters { data, ..Counters::default() },
                    Seconds(0.01),
                    Rate(24e6),
                    Rate(young),
                    Seconds(0.03),
                )
                .0
                < 20e6
        })
    };
    assert!(brakes([31_500; 2], 1e6) && !brakes([33_000, 27_000], 1e6) && !brakes([31_500; 2], 0.0));
}
