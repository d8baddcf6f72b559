//! The longer steps of a decision, as global functions. Those take and return only numbers.

use crate::{frames::HookFrame, head::Copied};
use aqm_common::{
    decision::{Arrival, Reason, Steps, Verdict, law, open_slot, summarise},
    fixed::Ticks,
    flows::SlotNumber,
    maps::Shared,
    plan::QueueNumber,
    summary::Summary,
};
use aya_ebpf::{bindings::BPF_F_MMAPABLE, helpers::bpf_get_prandom_u32, macros::map, maps::Array};
use bytemuck::cast;

#[map]
pub static SHARED: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);

pub struct Calls<'a, F>(pub &'a F);

impl<F: HookFrame> Steps for Calls<'_, F> {
    #[inline(always)]
    fn summary(&self) -> Summary {
        Copied::of(self.0).map_or_else(Summary::default, |copy| {
            aqm_summarise();
            copy.with(|head| head.summary)
        })
    }

    #[inline(always)]
    fn slot(&self, Arrival { packet, now, backlog }: Arrival) -> SlotNumber {
        let [flow, ..]: [u32; 3] = cast(packet);
        cast(aqm_open_slot(flow, now.0, backlog.0) as u16)
    }

    #[inline(always)]
    fn ask_law(&self, host: QueueNumber, Arrival { packet, now, backlog }: Arrival) -> (Verdict, Reason) {
        let [flow, segments, _]: [u32; 3] = cast(packet);
        let answer = aqm_ask_law(host.0, flow, segments, now.0, backlog.0);
        // SAFETY: the function has made its answer of a verdict and a reason.
        unsafe {
            (
                core::mem::transmute::<u8, Verdict>(answer as u8),
                core::mem::transmute::<u8, Reason>((answer >> 8) as u8),
            )
        }
    }
}

/// Sums up the copied head.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_summarise() -> i32 {
    let (Some(shared), Some(copy)) = (SHARED.get(0), Copied::latest()) else { return 0 };
    let summary = summarise(shared, &copy);
    copy.with(|head| head.summary = summary);
    core::hint::black_box(0)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_open_slot(flow: u32, now: u64, backlog: u64) -> u32 {
    let arrival = Arrival { packet: cast([flow, 0, 0]), now: Ticks(now), backlog: Ticks(backlog) };
    cast::<SlotNumber, u16>(SHARED.get(0).map_or(SlotNumber::NONE, |shared| open_slot(shared, arrival)))
        .into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_ask_law(host: u32, flow: u32, segments: u32, now: u64, backlog: u64) -> u32 {
    let Some(shared) = SHARED.get(0) else { return 0 };
    let arrival = Arrival { packet: cast([flow, segments, 0]), now: Ticks(now), backlog: Ticks(backlog) };
    // SAFETY: the helper has no preconditions.
    let random = || unsafe { bpf_get_prandom_u32() };
    let (verdict, reason) = law::ask(shared, QueueNumber(host & 0x1ff), arrival, &random);
    verdict as u32 | (reason as u32) << 8
}
