//! The maps and the entry points.

use crate::{
    frames::{HookFrame, SocketBuffer, TappedBuffer, XdpBuffer},
    head::Copied,
    log,
    steps::{Calls, SHARED, aqm_parse_flow, summary_of_any},
};
use aqm_common::{
    decision::{Verdict, decide_with, summary},
    ecn::with_ce,
    fixed::Ticks,
    flows::SlotNumber,
    maps::Counters,
    shortcut::try_pass_with,
    trace::TraceRecord,
    word::Word,
};
use aya_ebpf::{
    bindings::TC_ACT_OK,
    helpers::bpf_ktime_get_ns,
    macros::{classifier, map, socket_filter, xdp},
    maps::{Array, PerCpuArray},
    programs::{SkBuffContext, TcContext, XdpContext},
};

#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);
#[map]
static BASELINE: Array<Word> = Array::with_max_entries(1, 0);

#[classifier]
#[inline(always)]
pub fn aqm_tc(context: TcContext) -> i32 {
    handle(SocketBuffer(context.skb.skb))
}

#[xdp(frags)]
#[inline(always)]
pub fn aqm_xdp(context: XdpContext) -> u32 {
    handle(XdpBuffer::new(context.ctx)) as u32
}

/// The filter of our HTB. It gives the minor number of the class that `aqm_tc` has named, or else
/// the shared one. Zero means HTB's direct queue, which holds 1,000 packets at any rate.
#[classifier]
pub fn aqm_queue(context: TcContext) -> i32 {
    SocketBuffer(context.skb.skb).choose_named_class();
    TC_ACT_OK
}

/// Sees each packet as it is on the wire, and keeps none.
#[socket_filter]
pub fn aqm_tap(context: SkBuffContext) -> i64 {
    if let Some(shared) = SHARED.get(0) {
        let frame = SocketBuffer(context.skb.skb);
        let is_exempt = |version: u32, [first, second]: [u64; 2]| aqm_is_exempt(version, first, second) != 0;
        let zero = shared.zero.get() as u32;
        shared.echoes.observe_unless(&TappedBuffer(&frame, zero), frame.is_leaving(), clock, zero, is_exempt);
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_is_exempt(version: u32, first: u64, second: u64) -> i32 {
    SHARED.get(0).is_some_and(|shared| shared.echoes.exempt.contains(version, [first, second])).into()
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
fn handle<F: HookFrame>(frame: F) -> i32 {
    let now = clock();
    let (Some(shared), Some(counters)) = (SHARED.get(0), COUNTERS.get_ptr_mut(0)) else {
        return F::PASS;
    };
    if shared.owes_link_checksum.get() != 0 {
        frame.add_link_checksum();
    }
    if shared.acks.wants(frame.bytes(), now) && Copied::of(&frame).is_some() {
        aqm_parse_flow();
        if aqm_thin(now.0) != 0 {
            return F::DROP;
        }
    }
    // SAFETY: the value belongs to this CPU, and the program is not re-entered while it runs.
    let counters = unsafe { &mut *counters };
    let packet = summary(shared, &frame, || summary_of_any(&frame));
    if try_pass_with(shared, counters, &frame, packet, now) {
        return F::PASS;
    }
    let outcome = decide_with(shared, counters, &frame, packet, now, &Calls(&frame));
    let is_done = outcome.verdict == Verdict::Pass
        && outcome.timed == SlotNumber::NONE
        && !shared.flows.at(outcome.account).wants_name()
        && !shared.trace.wants(Verdict::Pass.bit());
    if is_done {
        return F::PASS;
    }
    let Some(copy) = Copied::of(&frame) else { return F::PASS };
    copy.with(|head| (head.outcome, head.mark) = (outcome, frame.mark()));
    copy.with(|head| head.socket_rtt = frame.socket_rtt().unwrap_or(0));
    aqm_parse_flow();
    if let offset @ 0.. = aqm_finish(now.0) {
        frame.write(offset as usize, copy.with(|head| head.marked_header));
    }
    aqm_log(now.0);
    if copy.with(|head| head.outcome.verdict) == Verdict::Drop { F::DROP } else { F::PASS }
}

/// Not zero if the copied head is that of an ACK that can be spared.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_thin(now: u64) -> i32 {
    let (Some(shared), Some(copy)) = (SHARED.get(0), Copied::latest()) else { return 0 };
    shared.acks.is_redundant(&copy, &copy.with(|head| head.headers), Ticks(now)).into()
}

/// The work that needs all the headers, which few packets get to. Returns the offset at which a marked
/// header is to be written, or a negative number.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_finish(now: u64) -> i32 {
    let (Some(shared), Some(copy)) = (SHARED.get(0), Copied::latest()) else { return -1 };
    let (frame, now, outcome) = (&copy, Ticks(now), copy.with(|head| head.outcome));
    let plan = shared.plans.current().0;
    let verdict = outcome.verdict.bit();
    let headers = copy.with(|head| head.headers);
    if let Some(slot) = shared.flows.get(outcome.timed) {
        slot.time_signal(frame, &headers, verdict, now, plan.wait(outcome.backlog));
    }
    let account = shared.flows.at(outcome.account);
    if account.wants_name() {
        shared.marks.note(outcome.account, copy.with(|head| head.mark));
        account.note_name(frame, &headers);
    }
    if verdict == Verdict::Mark.bit()
        && let Some(header) = with_ce(frame, &headers)
    {
        copy.with(|head| head.marked_header = header);
        return headers.network_offset as i32;
    }
    -1
}

#[inline(always)]
fn clock() -> Ticks {
    // SAFETY: the helper has no preconditions.
    Ticks::from_nanos(unsafe { bpf_ktime_get_ns() })
}

/// Traces the decision, if somebody wants it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_log(now: u64) -> i32 {
    let (Some(shared), Some(copy)) = (SHARED.get(0), Copied::latest()) else { return 0 };
    let (now, (outcome, headers)) = (Ticks(now), copy.with(|head| (head.outcome, head.headers)));
    if shared.trace.wants(outcome.verdict.bit()) && shared.trace.admits(now) {
        let record =
            TraceRecord::new(&copy, &headers, &outcome.decision(shared, now), outcome.plan(shared), now);
        copy.with(|head| head.record = record);
        copy.with(|head| log::send(&head.record));
    }
    core::hint::black_box(0)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects any program in which this is reachable.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
