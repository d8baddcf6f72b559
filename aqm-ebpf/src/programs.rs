//! The maps and the entry points.

use crate::frames::{HookFrame, SocketBuffer, TappedBuffer, XdpBuffer};
use aqm_common::{
    decision::{Outcome, Verdict, decide},
    ecn::with_ce,
    fixed::Ticks,
    flows::SlotNumber,
    maps::{Counters, Shared},
    packet::Headers,
    trace::TraceRecord,
    word::Word,
};
use aya_ebpf::{
    bindings::{__sk_buff, BPF_F_MMAPABLE, xdp_md},
    helpers::{bpf_get_prandom_u32, bpf_ktime_get_ns},
    macros::{classifier, map, socket_filter, xdp},
    maps::{Array, PerCpuArray},
    programs::{SkBuffContext, TcContext, XdpContext},
};

#[map]
static SHARED: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);
#[map]
static BASELINE: Array<Word> = Array::with_max_entries(1, 0);

#[classifier]
pub fn aqm_tc(context: TcContext) -> i32 {
    handle(SocketBuffer(context.skb.skb), |outcome, now| aqm_finish_tc(context.skb.skb, outcome, now.0))
}

#[xdp(frags)]
pub fn aqm_xdp(context: XdpContext) -> u32 {
    handle(XdpBuffer::new(context.ctx), |outcome, now| aqm_finish_xdp(context.ctx, outcome, now.0)) as u32
}

/// Sees each packet as it is on the wire, and keeps none.
#[socket_filter]
pub fn aqm_tap(context: SkBuffContext) -> i64 {
    if let Some(shared) = SHARED.get(0) {
        let frame = SocketBuffer(context.skb.skb);
        shared.echoes.observe(&TappedBuffer(&frame), frame.is_leaving(), clock(), shared.zero.get() as u32);
    }
    0
}

/// The least that any queue model must do. The benchmark measures the other programs against it.
#[classifier]
pub fn aqm_baseline(_context: TcContext) -> i32 {
    if let Some(sum) = BASELINE.get(0) {
        sum.add(clock().0);
    }
    SocketBuffer::PASS
}

#[inline(always)]
fn handle<F: HookFrame>(frame: F, finish: impl FnOnce(&Outcome, Ticks) -> i32) -> i32 {
    let now = clock();
    let (Some(shared), Some(counters)) = (SHARED.get(0), COUNTERS.get_ptr_mut(0)) else {
        return F::PASS;
    };
    // SAFETY: the value belongs to this CPU, and the program is not re-entered while it runs.
    let counters = unsafe { &mut *counters };
    // SAFETY: the helper has no preconditions.
    let outcome = decide(shared, counters, &frame, now, || unsafe { bpf_get_prandom_u32() });
    let is_done = outcome.verdict == Verdict::Pass
        && outcome.timed == SlotNumber::NONE
        && !shared.accounts.get(outcome.account).wants_name()
        && !shared.trace.wants(Verdict::Pass.bit());
    if is_done { F::PASS } else { finish(&outcome, now) }
}

/// These are exported because the verifier checks a global function once, and any other at each way to it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_finish_tc(context: *mut __sk_buff, outcome: *const Outcome, now: u64) -> i32 {
    finish(&SocketBuffer(context), outcome, Ticks(now))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_finish_xdp(context: *mut xdp_md, outcome: *const Outcome, now: u64) -> i32 {
    finish(&XdpBuffer::new(context), outcome, Ticks(now))
}

/// The work that needs all the headers, which few packets get to.
#[inline(always)]
fn finish<F: HookFrame>(frame: &F, outcome: *const Outcome, now: Ticks) -> i32 {
    // SAFETY: the verifier proves that the pointer is null or points to a whole outcome.
    let (Some(shared), Some(outcome)) = (SHARED.get(0), unsafe { outcome.as_ref() }) else {
        return F::PASS;
    };
    let (plan, zero) = (shared.plans.current().0, shared.zero.get());
    let verdict = outcome.verdict.bit();
    let headers = Headers::parse(frame, plan.flags).blurred(zero as u32);
    if let Some(slot) = shared.flows.get(outcome.timed) {
        slot.time_signal(frame, &headers, verdict, now, plan.wait(outcome.backlog));
    }
    let account = shared.accounts.get(outcome.account);
    if account.wants_name() {
        account.note_name(frame, &headers);
    }
    if shared.trace.wants(verdict) && shared.trace.admits(now) {
        aqm_log(&TraceRecord::new(frame, &headers, &outcome.decision(shared, now), plan, now));
    }
    if verdict == Verdict::Mark.bit()
        && let Some(header) = with_ce(frame, &headers)
    {
        frame.write(headers.network_offset as usize, header);
    }
    if verdict == Verdict::Drop.bit() { F::DROP } else { F::PASS }
}

#[inline(always)]
fn clock() -> Ticks {
    // SAFETY: the helper has no preconditions.
    Ticks::from_nanos(unsafe { bpf_ktime_get_ns() })
}

/// One binary argument keeps the program small; the daemon makes text or JSON of it. It is exported
/// for the same reason as `aqm_finish_tc`.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_log(record: *const TraceRecord) -> i32 {
    // SAFETY: the verifier proves that the pointer is null or points to a whole record.
    if let Some(record) = unsafe { record.as_ref() } {
        aya_log_ebpf::info!((), target: "aqm", "{:x}", bytemuck::bytes_of(record));
    }
    0
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects any program in which this is reachable.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
