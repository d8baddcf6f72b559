//! The rate to shape to, from the modem's delay and what the line has carried.
//!
//! While the modem has a queue, the line is full, and so its capacity can be read off. The rate is then
//! cut to a little below that. While there is none and the traffic would take more, the rate grows:
//! slowly near the last capacity, and ever faster beyond it.

use super::{Bounds, delay::Reading};
use crate::{
    estimate::Average,
    units::{Rate, Seconds},
};
use std::collections::VecDeque;

/// A delay is a queue from this much on, beyond one packet's time and `NOISES` times the noise.
const THRESHOLD: f64 = 0.004;
const NOISES: f64 = 3.0;
const NOISE_MEMORY: Seconds = Seconds(2.0);
const PACKET_BITS: f64 = 12_000.0;
/// The share of the capacity that is used after a cut, and the time in which a cut drains the queue.
const SAFE: f64 = 0.955;
const DRAIN: f64 = 0.4;
const DEEPEST_CUT: f64 = 0.5;
/// Further cuts, while the delay does not answer. If it answers none, it is not a queue of ours.
const TRIALS: [f64; 3] = [0.88, 0.65, 0.45];
/// A delay this long is more likely an outage than a new route, so the cuts go on for `PATIENCE`.
const LONG_DELAY: f64 = 0.2;
const PATIENCE: f64 = 8.0;
/// The capacity is read over at least and at most this long.
const SPAN: (f64, f64) = (0.05, 0.4);
/// The rate grows while the load is this share of it: by `FIRST_GROWTH` a second at first, and twice as
/// fast after each `DOUBLING`.
const BUSY: f64 = 0.8;
const FIRST_GROWTH: f64 = 0.02;
const FASTEST_GROWTH: f64 = 1.2;
const DOUBLING: f64 = 0.33;
/// Each try for more costs a queue of some packets. On a slow line that is felt, so once the capacity
/// has been found twice alike, the next try waits for this many packets.
const REST_PACKETS: f64 = 700.0;
const LONGEST_REST: f64 = 6.0;
/// Less data than this causes no queue, whatever the delay says.
const LEAST_LOAD: Rate = Rate(250e3);
/// A fall to this share of the capacity is taken for an outage, and undone once the queue has gone.
const COLLAPSE: f64 = 0.125;
/// With load and no reading for this long, we are blind.
const BLIND_AFTER: f64 = 2.0;
const HISTORY: f64 = 3.0;

/// What the line carried since the step before, in bits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub all: f64,
    /// Without ACKs and other small packets.
    pub data: f64,
}

/// From the first cut until the queue has gone.
#[derive(Clone, Copy)]
struct Episode {
    start: f64,
    rate_before: Rate,
    capacity_before: Option<Rate>,
    last_delay: f64,
    trials: usize,
}

pub struct Finder {
    pub bounds: Bounds,
    pub rate: Rate,
    pub capacity: Option<Rate>,
    pub delay: Option<Seconds>,
    is_download: bool,
    /// Times, and the bits carried until then; the newest first, as are the readings.
    carried: VecDeque<(f64, f64)>,
    readings: VecDeque<Reading>,
    load: Average,
    data: Average,
    noise: Average,
    episode: Option<Episode>,
    /// Readings from before this time cannot show what the last cut has done.
    settled_at: f64,
    rest_for: f64,
    grown_for: f64,
    unseen_for: f64,
    collapsed_at: Option<f64>,
}

impl Finder {
    pub fn new(bounds: Bounds, start: Rate, is_download: bool) -> Self {
        Self {
            bounds,
            rate: bounds.clamp(start),
            capacity: None,
            delay: None,
            is_download,
            carried: VecDeque::new(),
            readings: VecDeque::new(),
            load: Average::default(),
            data: Average::default(),
            noise: Average::default(),
            episode: None,
            settled_at: 0.0,
            rest_for: 0.0,
            grown_for: 0.0,
            unseen_for: 0.0,
            collapsed_at: None,
        }
    }

    /// Returns true if the delay has turned out to be the path's own, so that it must be measured anew.
    pub fn step(&mut self, now: f64, load: Load, reading: Option<Reading>) -> bool {
        let (last, total) = self.carried.front().copied().unwrap_or((now - SPAN.0, 0.0));
        let elapsed = Seconds((now - last).max(1e-3));
        self.carried.push_front((now, total + load.all));
        self.carried.retain(|(time, _)| now - time < HISTORY);
        let memory = Seconds((20.0 * PACKET_BITS / self.rate.0).clamp(0.1, 1.0));
        self.load.update(load.all / elapsed.0, elapsed, memory);
        self.data.update(load.data / elapsed.0, elapsed, Seconds(2.0 * memory.0));
        self.unseen_for =
            if reading.is_none() && self.is_loaded() { self.unseen_for + elapsed.0 } else { 0.0 };
        self.delay = reading.map(|reading| Seconds(reading.delay.0.max(0.0)));
        reading.inspect(|reading| self.remember(*reading, elapsed));

        let mut must_rebase = false;
        match reading {
            Some(reading) if reading.delay.0 > self.threshold() && self.may_be_ours(reading) => {
                must_rebase = reading.at >= self.settled_at && self.cut(now, reading);
            }
            _ if self.episode.is_some() => self.recover(now),
            Some(reading) if self.may_grow(reading) => self.grow(elapsed, reading),
            _ => {}
        }
        self.rate = self.bounds.clamp(self.rate);
        must_rebase
    }

    pub fn is_loaded(&self) -> bool {
        self.data.get() > LEAST_LOAD.0.min(self.rate.0 / 2.0)
    }

    pub fn is_blind(&self) -> bool {
        self.unseen_for > BLIND_AFTER
    }

    /// The rate to start from another time.
    pub fn good_rate(&self) -> Option<Rate> {
        self.capacity.map(|capacity| Rate((SAFE * capacity.0).round()))
    }

    fn remember(&mut self, reading: Reading, elapsed: Seconds) {
        // A queue grows and drains steadily, so what turns to and fro by more than a packet is noise.
        if let (Some(last), Some(before)) = (self.readings.front(), self.readings.get(1)) {
            let (step, earlier) = (reading.delay.0 - last.delay.0, last.delay.0 - before.delay.0);
            let turn = if step * earlier < 0.0 { step.abs().min(earlier.abs()) } else { 0.0 };
            let turn = (turn - self.packet_time()).clamp(0.0, self.threshold());
            self.noise.update(2.0 * turn, elapsed, NOISE_MEMORY);
        }
        if self.readings.front().is_none_or(|last| reading.at != last.at) {
            self.readings.push_front(reading);
            self.readings.retain(|old| reading.at - old.at < HISTORY);
        }
    }

    fn packet_time(&self) -> f64 {
        PACKET_BITS / self.capacity.unwrap_or_default().0.max(self.load.get()).max(LEAST_LOAD.0)
    }

    fn threshold(&self) -> f64 {
        THRESHOLD + self.packet_time() + NOISES * self.noise.get()
    }

    /// Far below the rate, only a long delay shows that the capacity has fallen as far.
    fn may_be_ours(&self, reading: Reading) -> bool {
        let is_near = self.load.get() > self.rate.0 / 2.0 || self.episode.is_some();
        self.is_loaded() && (is_near || reading.delay.0 > 3.0 * self.threshold())
    }

    fn may_grow(&self, reading: Reading) -> bool {
        let is_draining = reading.delay.0 < -(THRESHOLD / 4.0 + self.noise.get());
        self.load.get() >= BUSY * self.rate.0 && reading.delay.0 <= self.threshold() && !is_draining
    }

    fn grow(&mut self, elapsed: Seconds, reading: Reading) {
        self.rest_for -= elapsed.0;
        if self.rest_for > 0.0 {
            return;
        }
        // The longer it takes to see a queue, the more slowly we must come up to it.
        let lag = reading.rtt.0 + 10.0 * PACKET_BITS / self.rate.0;
        self.grown_for += elapsed.0 / DOUBLING.max(4.0 * lag);
        let growth = (FIRST_GROWTH * self.grown_for.exp2()).min(FASTEST_GROWTH);
        self.rate.0 *= 1.0 + growth * elapsed.0.min(2.0 * SPAN.0);
    }

    fn cut(&mut self, now: f64, reading: Reading) -> bool {
        let delay = reading.delay.0;
        let first = Episode {
            start: now,
            rate_before: self.rate,
            capacity_before: self.capacity,
            last_delay: f64::MAX,
            trials: 0,
        };
        let mut episode = self.episode.unwrap_or(first);
        let change = delay - std::mem::replace(&mut episode.last_delay, delay);
        if (-(0.1 * delay).clamp(0.002, 0.02)..self.threshold() + 0.1 * delay).contains(&change) {
            let may_pass = delay > LONG_DELAY && now - episode.start < PATIENCE;
            let Some(factor) = TRIALS.get(episode.trials).or(TRIALS.last().filter(|_| may_pass)) else {
                (self.rate, self.capacity, self.episode) =
                    (episode.rate_before, episode.capacity_before, None);
                self.readings.clear();
                return true;
            };
            (self.rate.0, episode.trials) = (factor * self.rate.0, episode.trials + 1);
        } else {
            let Some(capacity) = self.read_capacity(reading) else { return false };
            self.rate.0 = capacity.0 * (SAFE - delay / DRAIN).max(DEEPEST_CUT);
            (self.capacity, episode.trials) = (Some(capacity), 0);
        }
        // Senders slow down a round trip after their packets were held back.
        let answer = if self.is_download { reading.rtt.0 + delay } else { 0.0 };
        self.settled_at = now + answer + SPAN.0.max(8.0 * PACKET_BITS / self.rate.0).min(SPAN.1);
        (self.episode, self.grown_for) = (Some(episode), 0.0);
        false
    }

    /// What the modem has sent since its queue formed, for each second that it took.
    fn read_capacity(&self, last: Reading) -> Option<Rate> {
        let earlier = self.readings.iter().filter(|reading| reading.at < last.at);
        // A queue of a packet or two is read only to within a packet, and has been there for long.
        let is_slight = last.delay.0 < 2.0 * self.threshold() && self.episode.is_none();
        let least_span = if is_slight { (50.0 * self.packet_time()).clamp(SPAN.0, SPAN.1) } else { SPAN.0 };
        let mut first: Option<&Reading> = None;
        for reading in earlier {
            let has_enough = first.is_some_and(|first| last.at - first.at >= least_span);
            let is_beyond = reading.delay.0 < self.threshold() / 2.0 || last.at - reading.at > SPAN.1;
            if has_enough && is_beyond {
                break;
            }
            first = Some(reading);
        }
        let first = first.filter(|first| last.at - first.at >= SPAN.0)?;
        // Uploads are counted as they enter the queue, so its growth is time that the modem took too.
        let growth = if self.is_download { 0.0 } else { last.delay.0 - first.delay.0 };
        let bits = self.carried_until(last.at)? - self.carried_until(first.at)?;
        // Rationed probes give readings that are far apart. They serve if the load was there from the first.
        let early_bits =
            self.carried_until(first.at + (last.at - first.at) / 4.0)? - self.carried_until(first.at)?;
        if last.at - first.at >= 2.0 * SPAN.1 && early_bits < bits / 5.0 {
            return None;
        }
        let seconds = last.at - first.at + growth;
        (seconds > SPAN.0 / 2.0).then(|| Rate((bits / seconds).max(self.bounds.min.0)))
    }

    fn carried_until(&self, time: f64) -> Option<f64> {
        let index = self.carried.iter().position(|(at, _)| *at <= time)?;
        let ((start, before), (end, after)) = (self.carried[index], self.carried[index.saturating_sub(1)]);
        Some(before + (after - before) * (time - start) / (end - start).max(1e-9))
    }

    fn recover(&mut self, now: f64) {
        let (Some(episode), Some(capacity)) = (self.episode.take(), self.capacity) else { return };
        self.rate.0 = SAFE * capacity.0;
        let is_confirmed =
            episode.capacity_before.is_some_and(|before| (capacity.0 / before.0 - 1.0).abs() < 0.04);
        self.rest_for =
            if is_confirmed { (REST_PACKETS * self.packet_time()).min(LONGEST_REST) } else { 0.0 };
        let has_collapsed = episode.capacity_before.is_some_and(|before| capacity.0 < COLLAPSE * before.0);
        // If it collapses again at once, it was no outage.
        if has_collapsed && self.collapsed_at.replace(now).is_none_or(|last| now - last > 2.0 * HISTORY) {
            (self.rate, self.capacity) = (episode.rate_before, episode.capacity_before);
        }
    }
}
