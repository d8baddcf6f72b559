//! Round trips across the modem, for finding the line's rate.
//!
//! A packet that leaves with a TCP timestamp, or as a ping, is stamped with the time. The packet that
//! brings the same value back makes an echo, which the daemon reads from a ring. This runs on a tap
//! of the interface, beyond our own queues, and only while a rate is `auto`.

use crate::{
    fixed::Ticks,
    packet::{Frame, Headers, TCP, TCP_SYN},
    plan::Flags,
    queue::QueueModel,
    word::Word,
};
use bytemuck::{Pod, Zeroable};

const STAMPS: usize = 2048;
pub const RING: u64 = 512;
/// At most this many stamps are made in a second, so that each lasts longer than a bloated queue.
const STAMP_COST: Ticks = Ticks(Ticks::PER_SECOND / 1000);
const STAMP_BURST: u64 = 20;
/// A peer acknowledges a packet of this size at once, or with the next. Its echo of an ACK may take any time.
const PROMPT_BYTES: u32 = 1000;
/// In the low bit of a stamp's time.
const PROMPT: u64 = 1;

const ICMP: u32 = 1;
const ICMPV6: u32 = 58;
const OPTION_PAD: u8 = 1;
const OPTION_TIMESTAMPS: u8 = 8;
const MAX_OPTIONS: usize = 6;

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Echo {
    pub left: Ticks,
    pub arrived: Ticks,
    /// Hashes of the two addresses, and of those with the ports.
    pub peer: u32,
    pub flow: u32,
    /// The peer's own timestamp; zero for a ping.
    pub peer_clock: u32,
    /// Not zero if the peer had reason to answer at once.
    pub is_prompt: u32,
}

#[repr(C)]
#[derive(Zeroable)]
struct Stamp {
    key: Word,
    /// Zero once it has been echoed.
    left: Word,
}

#[repr(C)]
#[derive(Zeroable)]
pub struct Echoes {
    /// Not zero if frames start with an IP header.
    pub lacks_link_header: Word,
    /// The echoes so far. The latest `RING` of them can be read.
    pub count: Word,
    budget: QueueModel,
    stamps: [Stamp; STAMPS],
    ring: [[Word; 4]; RING as usize],
}

impl Echoes {
    /// `zero` is for `Headers::blurred`.
    #[inline(always)]
    pub fn observe(&self, frame: &(impl Frame + ?Sized), is_leaving: bool, now: Ticks, zero: u32) {
        if is_leaving && self.budget.backlog(now).0 >= STAMP_BURST * STAMP_COST.0 {
            return;
        }
        let flags = Flags::zeroed().with(Flags::NO_LINK_HEADER, self.lacks_link_header.get() != 0);
        let mut headers = Headers::of_flow(frame, flags).blurred(zero);
        let Some([own, echoed]) = tokens(frame, &headers, is_leaving) else { return };
        if !is_leaving {
            // As the packets that leave have them.
            (headers.addresses, headers.ports) =
                (headers.addresses.swap_bytes(), headers.ports.rotate_left(16));
        }
        let (flow, token) = (headers.flow(), if is_leaving { own } else { echoed });
        let key = u64::from(flow) << 32 | u64::from(token);
        let stamp = &self.stamps[flow.wrapping_add(token) as usize % STAMPS];
        let (is_known, left) = (stamp.key.get() == key, stamp.left.get());
        if is_leaving && !is_known {
            let is_prompt = frame.bytes() >= PROMPT_BYTES
                || headers.tcp_flags & u32::from(TCP_SYN) != 0
                || headers.protocol != u32::from(TCP);
            self.budget.admit(now, STAMP_COST);
            stamp.key.set(key);
            stamp.left.set(now.0 | u64::from(is_prompt));
        } else if !is_leaving && is_known && left != 0 {
            stamp.left.set(0);
            let (peer, is_prompt) = (headers.addresses, (left & PROMPT) as u32);
            let words: [u64; 4] = bytemuck::cast(Echo {
                left: Ticks(left),
                arrived: now,
                peer,
                flow,
                peer_clock: own,
                is_prompt,
            });
            let place = &self.ring[(self.count.add(1) % RING) as usize];
            place.iter().zip(words).for_each(|(word, value)| word.set(value));
        }
    }

    /// One that is being written just now comes out as a mixture with the one `RING` before it.
    pub fn get(&self, number: u64) -> Echo {
        bytemuck::cast(self.ring[(number % RING) as usize].each_ref().map(Word::get))
    }
}

/// The value that the packet's sender wants to see again, and the one that it gives back.
#[inline(always)]
fn tokens(frame: &(impl Frame + ?Sized), headers: &Headers, is_leaving: bool) -> Option<[u32; 2]> {
    if headers.protocol == ICMP || headers.protocol == ICMPV6 {
        let [kind, sequence]: [u32; 2] = frame.read(headers.payload_offset as usize)?;
        let (request, reply) = if headers.protocol == ICMP { (8, 0) } else { (128, 129) };
        let (wanted, tokens) = if is_leaving { (request, [sequence, 0]) } else { (reply, [0, sequence]) };
        return (u32::from_be(kind) >> 24 == wanted).then_some(tokens.map(u32::from_be));
    }
    if headers.protocol != u32::from(TCP) {
        return None;
    }
    // Behind IP options or extension headers this reads no timestamp, or one that nothing echoes.
    let mut offset = headers.flow_offset + if headers.read_version_and_dscp(frame).0 == 4 { 40 } else { 60 };
    for _ in 0..MAX_OPTIONS {
        let [kind, length]: [u8; 2] =
            frame.read(offset as usize).filter(|_| offset < headers.payload_offset)?;
        if kind == OPTION_TIMESTAMPS {
            return frame.read::<[u32; 2]>(offset as usize + 2).map(|clocks| clocks.map(u32::from_be));
        }
        offset += if kind == OPTION_PAD { 1 } else { u32::from(length) };
    }
    None
}
