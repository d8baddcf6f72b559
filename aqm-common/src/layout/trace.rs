//! Which decisions are traced, and the record that travels through aya-log.

use crate::{
    fixed::{Probability, Ticks},
    layout::verdict::Decision,
    packet::{Frame, Headers},
    plan::Plan,
    queue::QueueModel,
    word::Word,
};
use bytemuck::{Pod, Zeroable};

pub const EVENTS_PER_SECOND: u64 = 2000;
pub const EVENT_BURST: u64 = 200;
const EVENT_COST: u64 = Ticks::PER_SECOND / EVENTS_PER_SECOND;

#[repr(C)]
#[derive(Zeroable)]
pub struct TraceGate {
    /// The `Verdict::bit`s that are traced; zero turns tracing off.
    pub verdicts: Word,
    /// Decisions that the rate limit left out.
    pub suppressed: Word,
    budget: QueueModel,
}

impl TraceGate {
    #[inline(always)]
    pub fn wants(&self, verdict_bit: u64) -> bool {
        self.verdicts.get() & verdict_bit != 0
    }

    /// Spends the budget for one event, if there is any left.
    #[inline(always)]
    pub fn admits(&self, now: Ticks) -> bool {
        if self.budget.backlog(now).0 >= EVENT_BURST * EVENT_COST {
            self.suppressed.add(1);
            return false;
        }
        self.budget.admit(now, Ticks(EVENT_COST));
        true
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct TraceRecord {
    pub time: Ticks,
    pub backlog: Ticks,
    pub packet_time: Ticks,
    pub p: Probability,
    pub bytes: u32,
    /// Source, then destination, as on the wire: two words for IPv4, eight for IPv6.
    pub addresses: [u32; 8],
    pub ports: u32,
    pub verdict: u8,
    pub reason: u8,
    pub version: u8,
    pub protocol: u8,
}

impl TraceRecord {
    #[inline(always)]
    pub fn new<F: Frame + ?Sized>(
        frame: &F,
        headers: &Headers,
        decision: &Decision,
        plan: &Plan,
        now: Ticks,
    ) -> Self {
        let (version, _) = headers.read_version_and_dscp(frame);
        Self {
            time: now,
            backlog: decision.backlog,
            packet_time: plan.packet_time,
            p: decision.p,
            bytes: frame.bytes(),
            addresses: headers.read_addresses(frame, version),
            ports: headers.ports,
            verdict: decision.verdict as u8,
            reason: decision.reason as u8,
            version: version as u8,
            protocol: headers.protocol as u8,
        }
    }
}
