//! The maps and the entry points.

use crate::frames::{MarkableFrame, SocketBuffer, XdpBuffer};
use aqm_common::{
    decision::{Verdict, process},
    ecn::with_ce,
    fixed::Ticks,
    maps::{Counters, Shared},
    trace::TraceRecord,
    word::Word,
};
use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action},
    helpers::{bpf_get_prandom_u32, bpf_ktime_get_ns},
    macros::{classifier, map, xdp},
    maps::{Array, PerCpuArray},
    programs::{TcContext, XdpContext},
};

#[map]
static SHARED: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);
#[map]
static BASELINE: Array<Word> = Array::with_max_entries(1, 0);

/// `TC_ACT_UNSPEC` is also `TCX_NEXT`: programs after ours see every packet that we let through.
#[classifier]
pub fn aqm_tc(context: TcContext) -> i32 {
    if handle(&SocketBuffer(context.skb.skb)) == Verdict::Drop { TC_ACT_SHOT } else { TC_ACT_UNSPEC }
}

#[xdp(frags)]
pub fn aqm_xdp(context: XdpContext) -> u32 {
    match handle(&XdpBuffer::new(context.ctx)) {
        Verdict::Drop => xdp_action::XDP_DROP,
        _ => xdp_action::XDP_PASS,
    }
}

/// The least that any queue model must do. The benchmark measures the other programs against it.
#[classifier]
pub fn aqm_baseline(_context: TcContext) -> i32 {
    if let Some(sum) = BASELINE.get(0) {
        sum.add(clock().0);
    }
    TC_ACT_UNSPEC
}

#[inline(always)]
fn handle(frame: &impl MarkableFrame) -> Verdict {
    let now = clock();
    let (Some(shared), Some(counters)) = (SHARED.get(0), COUNTERS.get_ptr_mut(0)) else {
        return Verdict::Pass;
    };
    // SAFETY: the value belongs to this CPU, and the program is not re-entered while it runs.
    let counters = unsafe { &mut *counters };
    // SAFETY: the helper has no preconditions.
    let (decision, headers) = process(shared, counters, frame, now, || unsafe { bpf_get_prandom_u32() });
    if shared.trace.wants(decision.verdict) && shared.trace.admits(now) {
        log(&TraceRecord::new(frame, &headers, &decision, shared.plans.current().0, now));
    }
    if decision.verdict == Verdict::Mark
        && let Some(header) = with_ce(frame, &headers)
    {
        frame.write(headers.network_offset as usize, header);
    }
    decision.verdict
}

#[inline(always)]
fn clock() -> Ticks {
    // SAFETY: the helper has no preconditions.
    Ticks::from_nanos(unsafe { bpf_ktime_get_ns() })
}

/// One binary argument keeps the program small; the daemon makes text or JSON of it.
#[inline(never)]
fn log(record: &TraceRecord) {
    aya_log_ebpf::info!((), target: "aqm", "{:x}", bytemuck::bytes_of(record));
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects any program in which this is reachable.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
