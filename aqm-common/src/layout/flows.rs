//! A fixed table of flows, from which the daemon estimates their number and their RTT.
//!
//! The RTT needs one direction only. It is the time from a signal to the sender's answer: from a
//! mark to the CWR flag, or from a drop to the retransmission.

use crate::{
    fixed::Ticks,
    layout::verdict::Verdict,
    packet::{Frame, Headers, TCP, TCP_AE, TCP_CWR},
    summary::Summary,
    word::Word,
};
use bytemuck::Zeroable;

pub const FLOW_SLOTS: usize = 1024;
/// In the low bits of a probe's time: what it waits for.
const STATE: u64 = 3;
const AWAITS_CWR: u64 = 0;
/// The flow has been silent since the drop, so a retransmission now would come from a timeout.
const AWAITS_TIMEOUT: u64 = 1;
const AWAITS_RESEND: u64 = 2;
const AWAITS_NEXT: u64 = 3;
/// An answer that takes longer, in coarse units, is not coming.
const PATIENCE: i32 = 3_000_000;

/// One flow. Updates are not atomic: a flow's packets rarely meet on two CPUs, and a lost update
/// only blurs an estimate.
#[repr(C)]
#[derive(Zeroable)]
pub struct FlowSlot {
    /// The hash of the flow that holds the slot until the daemon frees it; zero if free.
    pub owner: Word,
    pub segments: Word,
    /// The signalled sequence number in the high half, the coarse time in the low; zero if none.
    probe: Word,
    /// The latest RTT in coarse units, less the wait in our queue; zero once the daemon took it.
    pub rtt: Word,
}

impl FlowSlot {
    pub fn free(&self) {
        self.probe.set(0);
        self.owner.set(0);
    }

    /// Counts a data packet, and returns the slot if it is its flow's.
    #[inline(always)]
    pub fn count(&self, packet: Summary) -> Option<&Self> {
        let (flow, owner) = (u64::from(packet.flow()), self.owner.get());
        if owner != flow {
            // Newcomers never evict, so that a stream of mice cannot push out the bulk flows.
            if owner != 0 {
                return None;
            }
            self.owner.set(flow);
        }
        self.segments.set(self.segments.get().wrapping_add(u64::from(packet.segments)));
        Some(self)
    }

    #[inline(always)]
    pub fn awaits_answer(&self) -> bool {
        self.probe.get() != 0
    }

    /// Looks for the answer to an earlier signal, and starts the clock for a new one. The packet will
    /// wait for `wait` in the queue.
    #[inline(always)]
    pub fn time_signal(
        &self,
        frame: &(impl Frame + ?Sized),
        headers: &Headers,
        verdict_bit: u64,
        now: Ticks,
        wait: Ticks,
    ) {
        let (probe, sequence) = (self.probe.get(), u32::from_be(headers.tcp_sequence));
        // Accurate ECN counts in these bits. Only a CWR that comes alone, where there was none, is an answer.
        let ecn_flags = headers.tcp_flags & (TCP_AE | u32::from(TCP_CWR));
        let departure = u64::from(sequence) << 32 | u64::from(Ticks(now.0 + wait.0).coarse()) & !STATE;
        if probe != 0 {
            let age = now.coarse().wrapping_sub(probe as u32) as i32;
            let ahead = sequence.wrapping_sub((probe >> 32) as u32) as i32;
            let (answered, next) = match probe & STATE {
                // After a loss, CWR may answer that and not our mark.
                AWAITS_CWR if ahead <= 0 => (false, 0),
                AWAITS_CWR => (ecn_flags == u32::from(TCP_CWR), probe),
                // A timeout says nothing of the RTT. But it leaves a window of one packet, so the
                // next one follows a round trip later.
                AWAITS_TIMEOUT if ahead == 0 && verdict_bit == Verdict::Pass.bit() => {
                    (false, departure | AWAITS_NEXT)
                }
                AWAITS_TIMEOUT if ahead <= 0 => (false, 0),
                AWAITS_NEXT => (true, 0),
                _ => (ahead == 0, probe & !STATE | AWAITS_RESEND),
            };
            if answered && age > 0 {
                self.rtt.set(age as u64);
            }
            let next = if answered || age > PATIENCE { 0 } else { next };
            self.probe.set(next);
            if next != 0 {
                return;
            }
        }
        if verdict_bit == Verdict::Pass.bit() || headers.protocol != u32::from(TCP) {
            return;
        }
        // A local sender learns of a drop at once, not a round trip later, but it knows its RTT.
        if let Some(micros) = frame.socket_rtt() {
            let rtt = Ticks::from_nanos(u64::from(micros) * 1000).0.saturating_sub(wait.0);
            self.rtt.set(u64::from(Ticks(rtt).coarse()) + 1);
            return;
        }
        if verdict_bit != Verdict::Mark.bit() {
            self.probe.set(departure | AWAITS_TIMEOUT);
        } else if ecn_flags == 0 {
            self.probe.set(departure | AWAITS_CWR);
        }
    }
}

#[repr(C)]
#[derive(Zeroable)]
pub struct FlowTable(pub [FlowSlot; FLOW_SLOTS]);

impl FlowTable {
    /// Counts a data packet, and returns its flow's slot if it has one.
    #[inline(always)]
    pub fn count(&self, packet: Summary) -> Option<&FlowSlot> {
        self.slot_for(packet).count(packet)
    }

    /// The only slot that the packet's flow can have. Another flow may hold it.
    #[inline(always)]
    pub fn slot_for(&self, packet: Summary) -> &FlowSlot {
        &self.0[usize::from(SlotNumber::of(packet).0) % FLOW_SLOTS]
    }

    #[inline(always)]
    pub fn get(&self, number: SlotNumber) -> Option<&FlowSlot> {
        (number != SlotNumber::NONE).then(|| &self.0[usize::from(number.0) % FLOW_SLOTS])
    }
}

/// A slot's place in the table. Unlike a pointer, it can be handed to another BPF function.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotNumber(u16);

impl SlotNumber {
    pub const NONE: Self = Self(u16::MAX);

    #[inline(always)]
    pub(crate) fn of(packet: Summary) -> Self {
        Self((packet.flow() >> 22) as u16)
    }
}
