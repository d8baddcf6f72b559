//! Arrival rate, packet size and what became of signals, from the packet path's counters.

use super::{Average, Weight};
use crate::units::{PacketRate, Seconds};
use aqm_common::maps::Counters;

/// The rate is averaged over this many packets and at least this long: less is mostly noise.
const RATE_PACKETS: f64 = 25.0;
const MIN_RATE_MEMORY: Seconds = Seconds(0.02);
const SMALL_MEMORY: Seconds = Seconds(0.1);
const SLOW_MEMORY: Seconds = Seconds(1.0);

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// All that arrives. The rest leaves out what policing drops.
    offered: Average,
    bytes: Average,
    small_bytes: Average,
    data_bytes: Average,
    data_packets: Average,
    marks: Average,
    /// Without the ceiling's, which say nothing of ECN.
    drops: Average,
    packet_bytes: Option<f64>,
}

impl Traffic {
    pub fn update(&mut self, arrivals: &Counters, elapsed: Seconds, capacity: PacketRate) {
        let per_second = |count: u64| count as f64 / elapsed.0.max(1e-6);
        let memory = Seconds((RATE_PACKETS / capacity.0).clamp(MIN_RATE_MEMORY.0, SLOW_MEMORY.0));
        let (quick, slow) = (Weight::of(elapsed, memory), Weight::of(elapsed, SLOW_MEMORY));
        self.offered.add(per_second(arrivals.bytes()), quick);
        let arrivals = &arrivals.without_policed();
        self.bytes.add(per_second(arrivals.bytes()), quick);
        self.small_bytes.update(
            per_second(arrivals.small.bytes),
            elapsed,
            Seconds(memory.0.max(SMALL_MEMORY.0)),
        );
        self.data_bytes.add(per_second(arrivals.data.bytes), slow);
        self.data_packets.add(per_second(arrivals.data.segments), slow);
        self.marks.add(per_second(arrivals.marked), slow);
        self.drops.add(per_second(arrivals.dropped.saturating_sub(arrivals.overload_drops)), slow);
        if arrivals.data.segments > 0 && self.data_bytes.get() > self.data_packets.get() {
            self.packet_bytes = Some(self.data_bytes.get() / self.data_packets.get());
        }
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.bytes.get()
    }

    pub(crate) fn offered_bytes_per_second(&self) -> f64 {
        self.offered.get()
    }

    pub fn small_bytes_per_second(&self) -> f64 {
        self.small_bytes.get()
    }

    /// The mean size of data packets: the ACKs of a download must not shrink the unit of the laws.
    pub fn packet_bytes(&self) -> Option<f64> {
        self.packet_bytes
    }

    pub fn signalled_share(&self) -> f64 {
        ((self.marks.get() + self.drops.get()) / self.data_packets.get().max(1e-3)).min(1.0)
    }

    pub fn ecn_share(&self) -> f64 {
        (self.marks.get() + 1e-6) / (self.marks.get() + self.drops.get() + 1e-6)
    }
}
