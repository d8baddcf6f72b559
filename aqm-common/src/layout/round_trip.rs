//! A flow's RTT, from one direction only. It is the time from a signal to the sender's answer: from a
//! mark to the CWR flag, or from a drop to the retransmission.

use super::{flows::FlowSlot, verdict::Verdict};
use crate::{
    fixed::Ticks,
    packet::{Frame, Headers, TCP, TCP_AE, TCP_CWR},
};

/// In the low bits of a probe's time: what it waits for.
const STATE: u64 = 3;
const AWAITS_CWR: u64 = 0;
/// The flow has been silent since the drop, so a retransmission now would come from a timeout.
const AWAITS_TIMEOUT: u64 = 1;
const AWAITS_RESEND: u64 = 2;
const AWAITS_NEXT: u64 = 3;
/// An answer that takes longer, in coarse units, is not coming.
const PATIENCE: i32 = 3_000_000;

impl FlowSlot {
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
