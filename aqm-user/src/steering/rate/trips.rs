//! The round trips that the tap has timed.

use crate::{autorate::Trip, units::Seconds};
use aqm_common::{
    echoes::{Echo, Echoes, RING},
    word::Word,
};

/// An older echo is what the ring held before another CPU had finished writing.
const OLDEST: Seconds = Seconds(0.4);

fn since(last: &mut u64, count: &Word) -> u64 {
    let earlier = std::mem::replace(last, count.get());
    last.wrapping_sub(earlier)
}

/// For as long as the tap is open without a break.
pub struct Trips {
    echoes_read: u64,
    awaited: u64,
    sent: u64,
    lost: i64,
    is_download: bool,
}

impl Trips {
    pub fn start(echoes: &Echoes, is_download: bool) -> Self {
        let Echoes { count, awaited, sent, .. } = echoes;
        echoes.gaps(!is_download).start();
        Self { echoes_read: count.get(), awaited: awaited.get(), sent: sent.get(), lost: 0, is_download }
    }

    /// The packets since the last call whose echo should come at once.
    pub fn take_awaited(&mut self, echoes: &Echoes) -> u64 {
        since(&mut self.awaited, &echoes.awaited)
    }

    /// The bits that have left the interface since the last call.
    pub fn take_uploaded(&mut self, echoes: &Echoes) -> f64 {
        8.0 * since(&mut self.sent, &echoes.sent) as f64
    }

    /// The bits that have crossed the line since the last call, and those that it has lost. `seen` were counted here.
    pub fn take_losses(&mut self, echoes: &Echoes, seen: f64) -> [f64; 2] {
        let earlier = std::mem::replace(&mut self.lost, echoes.lost(!self.is_download));
        let lost = 8.0 * (self.lost - earlier) as f64;
        [if self.is_download { seen } else { seen - lost }, lost]
    }

    /// Those since the last call.
    pub fn take(&mut self, echoes: &Echoes, now: f64) -> impl Iterator<Item = Trip> {
        let count = echoes.count.get();
        let first = std::mem::replace(&mut self.echoes_read, count).max(count.saturating_sub(RING));
        let trip = |number: u64| {
            let echo @ Echo { left, arrived, peer, flow, peer_clock, is_prompt } = echoes.get(number);
            let [left, arrived] = [left, arrived].map(|ticks| Seconds::from(ticks).0);
            Trip {
                left,
                arrived,
                peer,
                flow,
                peer_clock: (peer_clock != 0).then_some(peer_clock),
                is_prompt: is_prompt != 0,
                is_ping: echo.is_ping(),
                has_few_hops: echo.has_few_hops(),
            }
        };
        (first..count).map(trip).filter(move |trip| now - trip.arrived < OLDEST.0)
    }
}
