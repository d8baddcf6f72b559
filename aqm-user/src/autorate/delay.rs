//! The delay in the modem's queue for one direction, from round trips.
//!
//! A round trip is compared with the least that its peer has shown. The peer's own timestamps tell
//! which part of the excess lies in the other direction. The modem delays all peers alike, so the
//! least delay that any of them shows is the one that counts.

use crate::units::Seconds;
use std::collections::{HashMap, VecDeque};

/// A peer's delay is the least of its latest trips: this many, and all of the last `WINDOW`.
const TRIPS: usize = 5;
/// Uploads need more, since several ACKs in a row may have been delayed.
const UPLOAD_TRIPS: usize = 12;
const WINDOW: f64 = 0.06;
/// Older trips say nothing of the queue as it is now.
const STALE: f64 = 0.5;
/// A peer that came while a queue stood takes that for its path. So it counts only after this long,
/// unless there is no other.
const SETTLED: f64 = 1.0;
/// A peer that shows this much more than another at the same time has trouble of its own, and is
/// left out for `DISTRUST`.
const OWN_TROUBLE: f64 = 0.015;
const DISTRUST: f64 = 5.0;
/// The least values rise by this much each second, which is more than two clocks drift apart.
const CREEP: f64 = 2e-4;
/// The periods of TCP's timestamp clocks, the most common first.
const PERIODS: [f64; 5] = [1e-3, 1e-6, 4e-3, 1e-2, 0.1];
/// If the least times of the two ways add up to this much less than any round trip, the period is wrong.
const MISFIT: f64 = 0.03;
const LONGEST_TRIP: f64 = 2.0;
const FORGOTTEN: f64 = 30.0;
const MOST_REMEMBERED: usize = 2048;

/// A packet and its echo. Times are in seconds on our clock.
#[derive(Clone, Copy, Debug)]
pub struct Trip {
    pub left: f64,
    pub arrived: f64,
    pub peer: u32,
    pub flow: u32,
    pub peer_clock: Option<u32>,
    /// The peer had reason to answer at once.
    pub is_prompt: bool,
}

/// The delay that a packet met, which entered the modem's queue (uploads) or left it (downloads) at `at`.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub at: f64,
    /// Below zero if a queue that was taken for part of the path is draining.
    pub delay: Seconds,
    /// Without any queue.
    pub rtt: Seconds,
}

/// The two ways of one flow, each up to a constant.
struct Split {
    period: f64,
    first_arrival: f64,
    last_arrival: f64,
    last_clock: u32,
    /// Of the peer's clock, since the first arrival.
    ticks: f64,
    /// Up, down and both.
    least: [f64; 3],
}

impl Split {
    fn new(trip: &Trip, clock: u32, period: f64) -> Self {
        let (first_arrival, last_arrival) = (trip.arrived, trip.arrived);
        Self { period, first_arrival, last_arrival, last_clock: clock, ticks: 0.0, least: [f64::MAX; 3] }
    }

    /// How much longer than ever before each way took. `None` if the peer's clock makes no sense.
    fn excesses(&mut self, trip: &Trip, clock: u32) -> Option<[f64; 2]> {
        self.ticks += f64::from(clock.wrapping_sub(std::mem::replace(&mut self.last_clock, clock)) as i32);
        let creep = CREEP * (trip.arrived - std::mem::replace(&mut self.last_arrival, trip.arrived));
        let turned = self.ticks * self.period;
        let times = [turned - trip.left, trip.arrived - turned, trip.arrived - trip.left];
        self.least = std::array::from_fn(|way| (self.least[way] + creep).min(times[way]));
        if self.least[0] + self.least[1] > self.least[2] - MISFIT {
            return Some([times[0] - self.least[0], times[1] - self.least[1]]);
        }
        let age = trip.arrived - self.first_arrival;
        if age > SETTLED {
            let misfit = |period: &f64| (period * self.ticks.max(1.0) / age).ln().abs();
            let period = PERIODS.into_iter().min_by(|left, right| misfit(left).total_cmp(&misfit(right)));
            *self = Self::new(trip, clock, period.unwrap_or(self.period));
        }
        None
    }
}

struct Peer {
    first_seen: f64,
    last_seen: f64,
    least_rtt: f64,
    /// The newest first.
    readings: VecDeque<Reading>,
    distrusted_until: f64,
}

impl Peer {
    fn least(&self, now: f64) -> Option<Reading> {
        let newest = self.readings.front().filter(|_| now - self.last_seen < STALE)?.at;
        let fresh = self.readings.iter().filter(|reading| newest - reading.at < STALE);
        fresh.min_by(|left, right| left.delay.0.total_cmp(&right.delay.0)).copied()
    }
}

pub struct DelayMeter {
    is_download: bool,
    peers: HashMap<u32, Peer>,
    splits: HashMap<u32, Split>,
    last_sweep: f64,
}

impl DelayMeter {
    pub fn new(is_download: bool) -> Self {
        Self { is_download, peers: HashMap::new(), splits: HashMap::new(), last_sweep: 0.0 }
    }

    pub fn add(&mut self, trip: &Trip) {
        let rtt = trip.arrived - trip.left;
        let has_room = self.peers.len() < MOST_REMEMBERED || self.peers.contains_key(&trip.peer);
        if !(0.0..LONGEST_TRIP).contains(&rtt) || !has_room {
            return;
        }
        let has_room = self.splits.len() < MOST_REMEMBERED || self.splits.contains_key(&trip.flow);
        let excesses = trip.peer_clock.filter(|_| has_room).and_then(|clock| {
            self.splits
                .entry(trip.flow)
                .or_insert_with(|| Split::new(trip, clock, PERIODS[0]))
                .excesses(trip, clock)
        });
        let (first_seen, last_seen) = (trip.arrived, trip.arrived);
        let fresh = || Peer {
            first_seen,
            last_seen,
            least_rtt: rtt,
            readings: VecDeque::new(),
            distrusted_until: 0.0,
        };
        let peer = self.peers.entry(trip.peer).or_insert_with(fresh);
        peer.least_rtt += CREEP * (trip.arrived - std::mem::replace(&mut peer.last_seen, trip.arrived));
        let elsewhere = excesses.map_or(0.0, |excesses| excesses[usize::from(!self.is_download)]);
        // Only the round trip, on our own clock, can show that a queue is draining.
        let excess = rtt - peer.least_rtt;
        let delay = Seconds((excess - elsewhere).max(excess.min(0.0)));
        peer.least_rtt = peer.least_rtt.min(rtt);
        // The wait for the peer's next packet would pass for delay on the way up.
        if self.is_download || trip.is_prompt {
            let at = if self.is_download { trip.arrived } else { trip.left };
            peer.readings.push_front(Reading { at, delay, rtt: Seconds(peer.least_rtt) });
            let trips = if self.is_download { TRIPS } else { UPLOAD_TRIPS };
            while peer.readings.len() > trips
                && peer.readings.back().is_some_and(|oldest| at - oldest.at > WINDOW)
            {
                peer.readings.pop_back();
            }
        }
    }

    /// `None` if no peer that can be trusted has lately shown anything.
    pub fn read(&mut self, now: f64) -> Option<Reading> {
        if now - self.last_sweep > SETTLED {
            self.last_sweep = now;
            // Where there are many, those that have ended must make room soon.
            let life = |count: usize| if count < MOST_REMEMBERED / 2 { FORGOTTEN } else { SETTLED };
            let (peers, splits) = (life(self.peers.len()), life(self.splits.len()));
            self.peers.retain(|_, peer| now - peer.last_seen < peers);
            self.splits.retain(|_, split| now - split.last_arrival < splits);
        }
        let mut voters: Vec<(&mut Peer, Reading)> = (self.peers.values_mut())
            .filter_map(|peer| {
                peer.least(now).filter(|least| now - least.at < LONGEST_TRIP).map(|least| (peer, least))
            })
            .collect();
        let is_settled = |peer: &Peer| now - peer.first_seen > SETTLED;
        let witness = (voters.iter().filter(|(peer, _)| is_settled(peer)))
            .map(|(_, least)| *least)
            .min_by(|left, right| left.delay.0.total_cmp(&right.delay.0));
        for (peer, least) in &mut voters {
            let is_contradicted = |witness: Reading| {
                let since = peer.readings.back().map_or(least.at, |oldest| oldest.at);
                witness.at >= since && least.delay.0 > 2.0 * witness.delay.0.max(0.0) + OWN_TROUBLE
            };
            if witness.is_some_and(is_contradicted) {
                peer.distrusted_until = now + DISTRUST;
            }
        }
        voters.retain(|(peer, _)| now >= peer.distrusted_until);
        if voters.iter().any(|(peer, _)| is_settled(peer)) {
            voters.retain(|(peer, _)| is_settled(peer));
        }
        // One that is about to go stale must not hide what fresher ones show.
        let newest = voters.iter().map(|(peer, _)| peer.last_seen).fold(0.0, f64::max);
        let recent = voters.into_iter().filter(|(peer, _)| newest - peer.last_seen < STALE / 2.0);
        recent.map(|(_, least)| least).min_by(|left, right| left.delay.0.total_cmp(&right.delay.0))
    }

    /// The number of peers that have lately shown anything.
    pub fn peers(&self, now: f64) -> usize {
        self.peers.values().filter(|peer| peer.least(now).is_some()).count()
    }

    /// Takes the delays as they are now for those of the empty path.
    pub fn rebase(&mut self) {
        self.peers.clear();
        self.splits.clear();
    }
}
