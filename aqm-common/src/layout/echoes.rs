//! Round trips across the modem, for finding the line's rate.
//!
//! A packet that leaves with TCP's data or timestamp, or as a ping, is stamped with the time. The packet that
//! acknowledges the data or brings the value back makes an echo, which the daemon reads from a ring. This runs
//! on a tap of the interface, beyond our own queues.

use super::{
    exempt::{Exempt, far_end},
    gaps::Gaps,
};
use crate::{
    fixed::Ticks,
    packet::{Frame, Headers, ICMP, ICMPV6, TCP, TCP_SYN},
    parse::tcp_options::Marks,
    plan::Flags,
    queue::QueueModel,
    word::Word,
};
use bytemuck::{Pod, Zeroable};

const STAMPS: usize = 4096;
pub const RING: u64 = 512;
/// At most this many stamps are made in a second, so that each lasts longer than a bloated queue.
const STAMP_COST: Ticks = Ticks(Ticks::PER_SECOND / 1000);
const STAMP_BURST: u64 = 20;
/// A peer acknowledges a packet of this size at once, or with the next. Its echo of an ACK may take any time.
const PROMPT_BYTES: u32 = 1000;
/// In the low bits of a stamp's time.
const PROMPT: u64 = 1;
const PING: u64 = 2;
/// In the low bit of an echo's time of arrival.
const FEW_HOPS: u64 = 1;
/// The provider's router, and one more in the home. Senders start from a hop limit of 64, 128 or 255.
const HOPS_IN_A_HOME: u8 = 2;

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

impl Echo {
    pub const fn is_ping(&self) -> bool {
        self.is_prompt as u64 & PING != 0
    }

    /// It has crossed so few routers that its sender may be on our side of the line.
    pub const fn has_few_hops(&self) -> bool {
        self.arrived.0 & FEW_HOPS != 0
    }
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
    /// The packets so far that were stamped, and that a peer has reason to answer at once.
    pub awaited: Word,
    /// The bytes so far that have left.
    pub sent: Word,
    /// Not zero while the two below are wanted.
    pub is_weighing: Word,
    /// The bytes so far in the directions whose gaps are followed, as frames on the wire, and those of large packets.
    pub weighed: Word,
    pub weighed_large: Word,
    budget: QueueModel,
    pub exempt: Exempt,
    /// Of the packets that arrive, and of those that leave.
    gaps: [Gaps; 2],
    ring: [[Word; 4]; RING as usize],
    stamps: [Stamp; STAMPS],
}

impl Echoes {
    #[inline(always)]
    pub fn gaps(&self, is_leaving: bool) -> &Gaps {
        &self.gaps[usize::from(is_leaving)]
    }

    /// The bytes that the line has lost in one direction since its gaps were started.
    pub fn lost(&self, is_leaving: bool) -> i64 {
        self.gaps(is_leaving).lost(is_leaving)
    }

    /// `zero` is for `Headers::blurred`.
    #[inline(always)]
    pub fn observe(&self, frame: &(impl Frame + ?Sized), is_leaving: bool, now: Ticks, zero: u32) {
        let is_exempt = |version: u32, address: [u64; 2]| self.exempt.contains(version, address);
        self.observe_unless(frame, is_leaving, || now, zero, is_exempt);
    }

    /// The kernel makes `is_exempt` a function of its own. Linux 6.1 would walk its loop for each way through the parser.
    /// The `clock` is read only for the few packets that need it.
    #[inline(always)]
    pub fn observe_unless(
        &self,
        frame: &(impl Frame + ?Sized),
        is_leaving: bool,
        clock: impl Fn() -> Ticks,
        zero: u32,
        is_exempt: impl FnOnce(u32, [u64; 2]) -> bool,
    ) {
        // Blurred as the headers are, or the verifier would walk the parser for each of its values.
        let leaving = u32::from(is_leaving) ^ zero;
        let (headers, ip_bytes) = self.parse(frame, zero);
        let is_leaving = core::hint::black_box(leaving) != 0;
        if !self.exempt.is_empty()
            && far_end(frame, &headers, is_leaving).is_some_and(|address| is_exempt(headers.version, address))
        {
            return;
        }
        let payload = frame.bytes().saturating_sub(headers.payload_offset);
        self.count(frame, &headers, payload, is_leaving);
        let mut now = Ticks(0);
        if is_leaving {
            now = clock();
            if self.budget.backlog(now).0 >= STAMP_BURST * STAMP_COST.0 {
                return;
            }
        }
        let is_tcp = headers.protocol == u32::from(TCP);
        // Behind IP options or extension headers this is wrong, and what is read there matches no stamp.
        let marks = match is_tcp {
            true => Marks::read(frame, headers.flow_offset + ip_bytes, headers.payload_offset),
            false => of_ping(frame, &headers, is_leaving),
        };
        let Some(Marks { timestamps, reached }) = marks else { return };
        if is_leaving {
            let syn = u32::from(is_syn(&headers));
            let is_prompt = frame.bytes() >= PROMPT_BYTES || syn != 0;
            let left = now.0 | if is_tcp { is_prompt.into() } else { PROMPT | PING };
            let (end, flow) =
                (u32::from_be(headers.tcp_sequence).wrapping_add(payload + syn), headers.flow());
            // The sequence numbers of a flow must not pass for its timestamps.
            if (is_tcp && is_prompt && self.stamp(!flow, end, left))
                | timestamps.is_some_and(|[own, _]| self.stamp(flow, own, left))
            {
                self.budget.admit(now, STAMP_COST);
                self.awaited.add(is_prompt.into());
            }
            return;
        }
        // As the packets that leave have them.
        let (peer, ports) = (headers.addresses.swap_bytes(), headers.ports.rotate_left(16));
        let flow = Headers { addresses: peer, ports, ..headers }.flow();
        let by_timestamp = timestamps.map_or(0, |[_, echoed]| self.redeem(flow, echoed));
        // An ACK has the timestamp of the first packet that it covers, and the number of the last, which waited less.
        let left = if is_tcp { self.redeem(!flow, reached) } else { 0 }.max(by_timestamp);
        if left != 0 {
            let (peer_clock, is_prompt) =
                (timestamps.map_or(0, |[own, _]| own), (left & (PROMPT | PING)) as u32);
            let arrived =
                Ticks(clock().0 & !FEW_HOPS | u64::from(hops(frame, &headers, ip_bytes) <= HOPS_IN_A_HOME));
            let words: [u64; 4] =
                bytemuck::cast(Echo { left: Ticks(left), arrived, peer, flow, peer_clock, is_prompt });
            let place = &self.ring[(self.count.add(1) % RING) as usize];
            place.iter().zip(words).for_each(|(word, value)| word.set(value));
        }
    }

    /// With the length of the flow's IP header, if that has no options.
    #[inline(always)]
    fn parse(&self, frame: &(impl Frame + ?Sized), zero: u32) -> (Headers, u32) {
        let flags = Flags::zeroed().with(Flags::NO_LINK_HEADER, self.lacks_link_header.get() != 0);
        let (headers, version) = match Headers::parse_plain(frame, flags) {
            Some(headers) => (headers, headers.version),
            None => {
                let headers = Headers::parse(frame, flags).blurred(zero).within_tunnel(frame);
                (headers, headers.read_version_and_dscp(frame).0)
            }
        };
        (headers.blurred(zero), zero ^ if version == 4 { 20 } else { 40 })
    }

    #[inline(always)]
    fn count(&self, frame: &(impl Frame + ?Sized), headers: &Headers, payload: u32, is_leaving: bool) {
        if is_leaving {
            self.sent.add(frame.bytes().into());
        }
        let gaps = self.gaps(is_leaving);
        if !gaps.are_followed() {
            return;
        }
        if headers.protocol == u32::from(TCP) && (payload > 0 || is_syn(headers)) {
            let bytes = payload + u32::from(is_syn(headers));
            gaps.note(headers.flow(), u32::from_be(headers.tcp_sequence), bytes, is_syn(headers));
        }
        if self.is_weighing.get() != 0 {
            let more_segments = payload.saturating_sub(1).checked_div(frame.segment_payload()).unwrap_or(0);
            let bytes = u64::from(frame.bytes() + more_segments * headers.payload_offset);
            self.weighed.add(bytes);
            self.weighed_large.add(if frame.bytes() >= PROMPT_BYTES { bytes } else { 0 });
        }
    }

    #[inline(always)]
    fn place(&self, flow: u32, token: u32) -> (&Stamp, u64) {
        let index = flow.wrapping_add(token).wrapping_mul(0x9e37_79b1) >> 16;
        (&self.stamps[index as usize % STAMPS], u64::from(flow) << 32 | u64::from(token))
    }

    /// False if an earlier packet had the same token.
    #[inline(always)]
    fn stamp(&self, flow: u32, token: u32, left: u64) -> bool {
        let (stamp, key) = self.place(flow, token);
        let is_new = stamp.key.get() != key;
        if is_new {
            stamp.key.set(key);
            stamp.left.set(left);
        }
        is_new
    }

    /// When the token left; zero if that is not known, or has been said before.
    #[inline(always)]
    fn redeem(&self, flow: u32, token: u32) -> u64 {
        let (stamp, key) = self.place(flow, token);
        if stamp.key.get() != key {
            return 0;
        }
        let left = stamp.left.get();
        stamp.left.set(0);
        left
    }

    /// One that is being written just now comes out as a mixture with the one `RING` before it.
    pub fn get(&self, number: u64) -> Echo {
        bytemuck::cast(self.ring[(number % RING) as usize].each_ref().map(Word::get))
    }
}

#[inline(always)]
fn hops(frame: &(impl Frame + ?Sized), headers: &Headers, ip_bytes: u32) -> u8 {
    let offset = headers.flow_offset + if ip_bytes == 20 { 8 } else { 7 };
    let limit: u8 = frame.read(offset as usize).unwrap_or(1);
    if limit > 128 { 255 - limit } else { limit.wrapping_neg() % 64 }
}

#[inline(always)]
fn is_syn(headers: &Headers) -> bool {
    headers.tcp_flags & u32::from(TCP_SYN) != 0
}

/// A ping's number serves as a timestamp: one that leaves has it as its own, and the answer gives it back.
#[inline(always)]
fn of_ping(frame: &(impl Frame + ?Sized), headers: &Headers, is_leaving: bool) -> Option<Marks> {
    let (request, reply) = match headers.protocol as u8 {
        ICMP => (8, 0),
        ICMPV6 => (128, 129),
        _ => return None,
    };
    let [kind, number] = frame.read::<[u32; 2]>(headers.payload_offset as usize)?.map(u32::from_be);
    let (wanted, timestamps) = if is_leaving { (request, [number, 0]) } else { (reply, [0, number]) };
    (kind >> 24 == wanted).then_some(Marks { timestamps: Some(timestamps), reached: 0 })
}
