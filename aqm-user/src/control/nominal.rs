//! The nominal values that laws are designed for: pinned by flags, else estimated, else assumed.

use crate::{
    laws::Nominal,
    tuning::Tuning,
    units::{FlowCount, Nominally, PacketRate, Packets, Rate, Seconds, Span},
};

pub const ASSUMED_FLOWS: FlowCount = FlowCount(8.0);
pub const ASSUMED_RTT: Seconds = Seconds(0.1);
const DEFAULT_DELAY: Seconds = Seconds(0.005);
/// A shorter queue runs dry whenever one ACK is late.
const DEFAULT_MIN_PACKETS: f64 = 3.0;
/// How far the estimate of the flows is taken to be off, either way.
const FLOWS_UNCERTAINTY: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub struct Estimates {
    pub capacity: Rate,
    pub packet_bytes: f64,
    pub flows: Option<FlowCount>,
    /// Without the wait in our queue.
    pub rtt: Option<Seconds>,
}

pub fn nominal(tuning: &Tuning, estimates: &Estimates, queue_is_virtual: bool) -> Nominal {
    let capacity = PacketRate(estimates.capacity.bytes_per_second() / estimates.packet_bytes);
    let default_target = Packets((DEFAULT_DELAY.0 * capacity.0).max(DEFAULT_MIN_PACKETS));
    let target = tuning.target.map_or(default_target, |target| target.packets(capacity));

    let flows = tuning.flows.and_then(Nominally::pinned).unwrap_or_else(|| {
        let FlowCount(count) = estimates.flows.unwrap_or(ASSUMED_FLOWS);
        let margin = (count * FLOWS_UNCERTAINTY).min(count - 1.0);
        Span { min: FlowCount(count - margin), max: FlowCount(count + margin) }
    });
    let (rtt, propagation) = match tuning.rtt.and_then(Nominally::pinned) {
        Some(span) => (span, span.max),
        None => {
            let base = estimates.rtt.unwrap_or(ASSUMED_RTT);
            let wait = if queue_is_virtual { 0.0 } else { target.0 / capacity.0 };
            (Span { min: Seconds(base.0 + 0.9 * wait), max: Seconds(base.0 + 1.1 * wait) }, base)
        }
    };
    Nominal { capacity, target, period: tuning.period(), flows, rtt, propagation, queue_is_virtual }
}
