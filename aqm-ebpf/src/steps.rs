//! The longer steps of a decision, as global functions. Those take and return only numbers.

use crate::{frames::HookFrame, head::Copied};
use aqm_common::{
    decision::{Arrival, Steps, open_slot, summarise},
    fixed::Ticks,
    flows::SlotNumber,
    maps::Shared,
    summary::Summary,
};
use aya_ebpf::{bindings::BPF_F_MMAPABLE, helpers::bpf_get_prandom_u32, macros::map, maps::Array};
use bytemuck::cast;

#[map]
pub static SHARED: Array<Shared> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Sums up a frame that is not plain.
#[inline(always)]
pub fn summary_of_any(frame: &impl HookFrame) -> Summary {
    Copied::of(frame).map_or_else(Summary::default, |copy| {
        aqm_summarise();
        copy.with(|head| head.summary)
    })
}

pub struct Calls;

impl Steps for Calls {
    #[inline(always)]
    fn slot(&self, Arrival { packet, now, backlog }: Arrival) -> SlotNumber {
        let [flow, ..]: [u32; 3] = cast(packet);
        cast(aqm_open_slot(flow, now.0, backlog.0) as u16)
    }

    #[inline(always)]
    fn random(&self) -> u32 {
        // SAFETY: the helper has no preconditions.
        unsafe { bpf_get_prandom_u32() }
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
