//! The values of the BPF maps.

pub use super::counters::{Counters, Tally};
pub use crate::plan::ring::PlanRing;

use super::{
    acks::AckFilter,
    directory::Directory,
    echoes::Echoes,
    flows::{FlowTable, Marks},
    hosts::{Budget, Hosts},
    shares::{MeanSize, Shares},
    trace::TraceGate,
};
use crate::{
    parse::fragments::Fragments, queue::QueueModel, spacing::SignalMemory, summary::KINDS, word::Word,
};
use bytemuck::Zeroable;

/// The one value of the `SHARED` map, which the daemon maps into its memory. What packets write
/// stands apart from what they only read, so that CPUs fight over as few cache lines as they can.
#[repr(C)]
#[derive(Zeroable)]
pub struct Shared {
    /// All that waits, in whichever queue.
    pub queue: QueueModel,
    pub virtual_queue: QueueModel,
    pub signals: SignalMemory,
    /// Changes when a flow has been given a slot.
    pub openings: Word,
    /// Of the hosts' sizes, where they have no queues.
    pub(crate) mean_host: MeanSize,
    _rest_of_cache_line: [u64; 2],
    /// These five come early, where BPF reaches them with one instruction.
    pub trace: TraceGate,
    /// Never written; see `Headers::blurred`.
    pub zero: Word,
    /// Not zero while nftables forwards packets to the program's device. It puts their Ethernet header back
    /// without adding that to the checksum which some carry, and the device later subtracts it.
    pub owes_link_checksum: Word,
    pub plans: PlanRing,
    pub acks: AckFilter,
    pub flows: FlowTable,
    /// Under a plan with prices, for each kind of flows whose host is not known yet.
    pub newcomers: [Budget; KINDS],
    pub(crate) fragments: Fragments,
    pub hosts: Hosts,
    pub echoes: Echoes,
    pub marks: Marks,
    pub shares: Shares,
    pub directory: Directory,
}
