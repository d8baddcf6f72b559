//! The guards, which protect the link under every law.

use crate::{
    estimate::{Average, traffic::Traffic},
    laws::{Ceiling, Nominal, Policy, Sample},
    units::{Packets, Seconds},
};

/// No signal below this backlog: the link is about to go idle.
pub const FLOOR: Packets = Packets(1.5);
/// The overload ceiling starts at this many set points, and drops everything one set point higher.
const OVERLOAD: f64 = 3.0;
const MIN_OVERLOAD_PACKETS: f64 = 8.0;
/// Senders that react have done so after this many round trips.
const PATIENCE_RTTS: f64 = 3.0;
const MIN_PATIENCE: Seconds = Seconds(0.25);
/// The ceiling is lifted once it has dropped nothing for this long.
const RELEASE: Seconds = Seconds(1.0);
/// A virtual queue has no buffer to overflow, so it gets one of at least this long.
const VIRTUAL_BUFFER: Seconds = Seconds(0.1);

/// The link starves when its queue is dry and it carries less than this share of its capacity.
const STARVED: f64 = 0.93;
/// The round trips in which a starving link bleeds an integrator to 1/e.
const BLEED_RTTS: f64 = 8.0;

#[derive(Default)]
pub struct Guards {
    arrival: Average,
    unheeded_for: Seconds,
    ceiling_stays_for: Seconds,
}

impl Guards {
    /// Sets a ceiling when the backlog stays far too high although the law signals hard, or although
    /// arrivals exceed what senders clocked by ACKs could keep up. A law that is merely slow or wound
    /// up is left to show it.
    pub fn watch(
        &mut self,
        link: &Nominal,
        set_point: Packets,
        sample: &Sample,
        p: f64,
        tick: (Seconds, bool),
    ) {
        let (elapsed, ceiling_dropped) = tick;
        let unheeded =
            sample.queue > overload(set_point).start && (p > 0.1 || sample.arrival.0 > 1.2 * link.capacity.0);
        self.unheeded_for.0 = if unheeded { self.unheeded_for.0 + elapsed.0 } else { 0.0 };
        self.ceiling_stays_for.0 -= elapsed.0;
        let patience = (PATIENCE_RTTS * link.rtt.max.0).max(MIN_PATIENCE.0);
        if self.unheeded_for.0 > patience || (self.is_overloaded() && ceiling_dropped) {
            self.ceiling_stays_for = RELEASE;
        }
    }

    /// The share of its integral that a law may keep. An empty queue shows an error of one target at
    /// most, so what slow start or a flood has wound up would starve the link for many seconds.
    pub fn integral_to_keep(&mut self, link: &Nominal, sample: &Sample, elapsed: Seconds) -> f64 {
        let rtt = link.rtt.middle().max(link.period.0);
        self.arrival.update(sample.arrival.0, elapsed, Seconds(2.0 * rtt));
        let starves = sample.queue < FLOOR && self.arrival.get() < STARVED * link.capacity.0;
        if starves { (-elapsed.0 / (BLEED_RTTS * rtt)).exp() } else { 1.0 }
    }

    pub fn is_overloaded(&self) -> bool {
        self.ceiling_stays_for.0 > 0.0
    }

    /// The lowest of the law's own ceiling and ours.
    pub fn ceiling(&self, link: &Nominal, set_point: Packets, policy: &Policy) -> Option<Ceiling> {
        let buffer = virtual_buffer(link, set_point);
        let ceilings = [
            policy.ceiling,
            (self.is_overloaded() && policy.may_mark).then(|| overload(set_point)),
            link.queue_is_virtual.then_some(Ceiling { start: buffer, end: buffer }),
        ];
        Ceiling::lowest(ceilings)
    }
}

fn overload(set_point: Packets) -> Ceiling {
    let start = (OVERLOAD * set_point.0).max(MIN_OVERLOAD_PACKETS);
    Ceiling { start: Packets(start), end: Packets(start * (OVERLOAD + 1.0) / OVERLOAD) }
}

pub fn virtual_buffer(link: &Nominal, set_point: Packets) -> Packets {
    Packets(overload(set_point).end.0.max(VIRTUAL_BUFFER.0 * link.capacity.0))
}

/// Small packets lose their protection when they alone would fill half of the link.
pub fn small_packets_overload(link: &Nominal, traffic: &Traffic, packet_bytes: f64) -> bool {
    traffic.small_bytes_per_second() > 0.5 * link.capacity.0 * packet_bytes
}
