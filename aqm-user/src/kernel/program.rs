//! The embedded eBPF object, loaded, and its maps.

use super::Hook;
use anyhow::{Context, Result, ensure};
use aqm_common::{
    maps::{Counters, Shared},
    plan::Plan,
};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData, PerCpuArray},
    programs::{ProgramFd, SchedClassifier, SocketFilter, Xdp},
};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use std::{num::NonZeroUsize, ops::Deref, ptr::NonNull, sync::Arc};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/aqm.o");
pub const TC_PROGRAM: &str = "aqm_tc";
const XDP_PROGRAM: &str = "aqm_xdp";
const TAP_PROGRAM: &str = "aqm_tap";
const QUEUE_PROGRAM: &str = "aqm_queue";
const BASELINE_PROGRAM: &str = "aqm_baseline";
/// Room for the longest burst that `TraceGate` admits, and for 0.15 s more at its rate.
const TRACE_RING_BYTES: u32 = 64 * 1024;
const REFUSED: &str = "the kernel refused the eBPF program; `aqm-user doctor` checks what it needs";

#[repr(transparent)]
#[derive(Clone, Copy)]
struct CpuCounters(Counters);

// SAFETY: `Counters` is plain integers without padding.
unsafe impl aya::Pod for CpuCounters {}

pub struct Program {
    pub ebpf: Ebpf,
    shared: Arc<SharedMap>,
    counters: PerCpuArray<MapData, CpuCounters>,
}

impl Program {
    /// Loads the program for `hook`. It passes everything until it is given a plan.
    pub fn load(hook: Hook) -> Result<Self> {
        let mut program = Self::maps_only()?;
        match hook {
            Hook::Xdp => program.xdp()?.load(),
            _ => program.tc()?.load(),
        }
        .context(REFUSED)?;
        Ok(program)
    }

    pub(crate) fn maps_only() -> Result<Self> {
        // The object has no relocations against the kernel's BTF, which takes long to parse.
        let loaded = EbpfLoader::new().btf(None).map_max_entries("AYA_LOGS", TRACE_RING_BYTES).load(OBJECT);
        let mut ebpf = loaded.context(REFUSED)?;
        let shared = Arc::new(SharedMap::new(ebpf.map("SHARED").context("the object has no SHARED map")?)?);
        let counters = ebpf.take_map("COUNTERS").context("the object has no COUNTERS map")?.try_into()?;
        Ok(Self { ebpf, shared, counters })
    }

    pub fn tc(&mut self) -> Result<&mut SchedClassifier> {
        program(&mut self.ebpf, TC_PROGRAM)
    }

    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        program(&mut self.ebpf, XDP_PROGRAM)
    }

    /// Loads the program that times round trips.
    pub(super) fn tap(&mut self) -> Result<ProgramFd> {
        let tap: &mut SocketFilter = program(&mut self.ebpf, TAP_PROGRAM)?;
        tap.load().context(REFUSED)?;
        Ok(tap.fd()?.try_clone()?)
    }

    /// The filter for our scheduler, which is loaded on first use.
    pub(crate) fn queue_filter(&mut self) -> Result<ProgramFd> {
        let filter: &mut SchedClassifier = program(&mut self.ebpf, QUEUE_PROGRAM)?;
        if filter.fd().is_err() {
            filter.load().context(REFUSED)?;
        }
        Ok(filter.fd()?.try_clone()?)
    }

    /// Loads the program that the benchmark compares ours with.
    pub fn load_baseline(&mut self) -> Result<&mut SchedClassifier> {
        let baseline: &mut SchedClassifier = program(&mut self.ebpf, BASELINE_PROGRAM)?;
        baseline.load()?;
        Ok(baseline)
    }

    pub fn shared(&self) -> &Arc<SharedMap> {
        &self.shared
    }

    pub fn publish(&mut self, plan: &Plan) {
        // SAFETY: each map has one `Program`, and we hold it exclusively.
        unsafe { self.shared.plans.publish(plan) }
    }

    /// Summed over the CPUs.
    pub fn counters(&self) -> Result<Counters> {
        let cpus = self.counters.get(&0, 0)?;
        Ok(cpus.iter().fold(Counters::default(), |sum, cpu| sum.zip(cpu.0, u64::wrapping_add)))
    }
}

fn program<'a, T>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut T>
where
    &'a mut T: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    Ok(ebpf.program_mut(name).with_context(|| format!("the object has no program {name}"))?.try_into()?)
}

/// The `SHARED` map in our address space: reading and writing it takes no system call.
pub struct SharedMap(NonNull<Shared>);

// SAFETY: the mapping belongs to no thread.
unsafe impl Send for SharedMap {}
// SAFETY: `Shared` is `Sync`, and we only hand out shared references.
unsafe impl Sync for SharedMap {}

impl SharedMap {
    const BYTES: NonZeroUsize = NonZeroUsize::new(size_of::<Shared>()).unwrap();

    fn new(map: &Map) -> Result<Self> {
        let Map::Array(data) = map else { anyhow::bail!("SHARED is not an array") };
        let matches = data.info()?.value_size() as usize == Self::BYTES.get();
        ensure!(matches, "the embedded eBPF object is stale; run `cargo xtask build-ebpf`");
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping at an address that the kernel picks disturbs no other memory.
        let address = unsafe { mmap(None, Self::BYTES, access, MapFlags::MAP_SHARED, data.fd(), 0) }?;
        Ok(Self(address.cast()))
    }
}

impl Deref for SharedMap {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        // SAFETY: the mapping lives as long as `self`, and all of it is interior-mutable integers.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for SharedMap {
    fn drop(&mut self) {
        // SAFETY: no reference into the mapping outlives `self`.
        let _ = unsafe { munmap(self.0.cast(), Self::BYTES.get()) };
    }
}
