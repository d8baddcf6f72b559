//! A copy of a packet's head, for all work on its headers beyond the plain cases.
//!
//! The verifier checks a global function once, and any other code at each way to it. But a kernel without
//! BTF cannot pass a program's context to a global function. So those work on this copy.

use crate::frames::HookFrame;
use aqm_common::{
    decision::Outcome,
    packet::{Frame, HEAD_BYTES, Headers},
    summary::Summary,
    trace::TraceRecord,
};
use aya_ebpf::{macros::map, maps::PerCpuArray};
use bytemuck::Pod;

/// The most that is read at once.
const LONGEST_READ: usize = 64;

#[map]
static HEAD: PerCpuArray<Head> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
pub struct Head {
    start: [u8; HEAD_BYTES + LONGEST_READ],
    copied: u32,
    bytes: u32,
    segment_payload: u32,
    kept_hash: u32,
    /// Zero if there is none.
    pub socket_rtt: u32,
    pub mark: u32,
    /// The functions' arguments and results.
    pub outcome: Outcome,
    pub summary: Summary,
    pub marked_header: [u16; 6],
    pub headers: Headers,
    pub record: TraceRecord,
}

/// This CPU's copy. The program is not re-entered while it runs.
#[derive(Clone, Copy)]
pub struct Copied(*mut Head);

impl Copied {
    #[inline(always)]
    pub fn latest() -> Option<Self> {
        HEAD.get_ptr_mut(0).map(Self)
    }

    #[inline(always)]
    pub fn of(frame: &impl HookFrame) -> Option<Self> {
        let copy = Self::latest()?;
        // From 1 to `HEAD_BYTES`, in a way that the verifier can follow.
        let last = core::hint::black_box(frame.fresh_bytes().min(HEAD_BYTES as u32).wrapping_sub(1));
        let length = last % HEAD_BYTES as u32 + 1;
        copy.with(|head| {
            (head.copied, head.bytes) = (length, frame.bytes());
            (head.segment_payload, head.kept_hash) = (frame.segment_payload(), frame.kept_hash());
            frame.copy_head(&mut head.start, length).then_some(copy)
        })
    }

    #[inline(always)]
    pub fn with<T>(self, access: impl FnOnce(&mut Head) -> T) -> T {
        // SAFETY: the value is this CPU's, and no caller keeps the reference or calls a function with it.
        access(unsafe { &mut *self.0 })
    }
}

impl Frame for Copied {
    #[inline(always)]
    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        const { assert!(size_of::<T>() <= LONGEST_READ) };
        // Hidden from the compiler, which would drop a mask that the verifier needs.
        let masked = core::hint::black_box(offset) % HEAD_BYTES;
        // SAFETY: the bytes lie inside `start`. Both architectures load from any address.
        let read = |head: &Head| unsafe { *head.start.as_ptr().add(masked).cast::<T>() };
        self.with(|head| (offset + size_of::<T>() <= head.copied as usize).then(|| read(head)))
    }

    #[inline(always)]
    fn bytes(&self) -> u32 {
        self.with(|head| head.bytes)
    }

    #[inline(always)]
    fn segment_payload(&self) -> u32 {
        self.with(|head| head.segment_payload)
    }

    #[inline(always)]
    fn kept_hash(&self) -> u32 {
        self.with(|head| head.kept_hash)
    }

    #[inline(always)]
    fn socket_rtt(&self) -> Option<u32> {
        self.with(|head| (head.socket_rtt != 0).then_some(head.socket_rtt))
    }

    #[inline(always)]
    fn ip_headers(&self, kind: u16, offset: u32) -> Headers {
        aqm_parse_ip(kind.into(), offset);
        self.with(|head| head.headers)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn aqm_parse_ip(kind: u32, offset: u32) -> i32 {
    let Some(copy) = Copied::latest() else { return 0 };
    let headers = Headers::of_ip(&copy, kind as u16, offset);
    copy.with(|head| head.headers = headers);
    core::hint::black_box(0)
}
