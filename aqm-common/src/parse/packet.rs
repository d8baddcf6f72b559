//! Reads what the decision needs from a frame's headers.
//!
//! Headers are read as aligned words, not as structs of bytes: BPF would load those byte by byte.

use crate::plan::Flags;
use bytemuck::{Pod, Zeroable};

const ETHERNET_LEN: usize = 14;
const ETHER_IPV4: u16 = 0x0800;
const ETHER_IPV6: u16 = 0x86dd;
const ETHER_BRIDGED: u16 = 0x6558;
const ETHER_VLAN: u16 = 0x8100;
const ETHER_QINQ: u16 = 0x88a8;
const ETHER_PPPOE_SESSION: u16 = 0x8864;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
const IPV4_INSIDE: u8 = 4;
const IPV6_INSIDE: u8 = 41;
const GRE: u8 = 47;
pub const ICMP: u8 = 1;
pub const ICMPV6: u8 = 58;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;
const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
const MAX_EXTENSION_HEADERS: usize = 4;
const MAX_TRANSPORT_OFFSET: usize = 224;
/// Nothing beyond this many bytes of a frame is read.
pub const HEAD_BYTES: usize = 512;

/// The first four bytes of a WireGuard packet that carries data.
const WIREGUARD_DATA: u32 = u32::from_ne_bytes([4, 0, 0, 0]);

pub const TCP_SYN: u8 = 0x02;
/// FIN, SYN and RST.
pub(crate) const TCP_OPENS_OR_ENDS: u32 = 0x07;
pub const TCP_CWR: u8 = 0x80;
/// The ninth flag, which only Accurate ECN uses.
pub(crate) const TCP_AE: u32 = 0x100;

/// A packet as one of the hooks, or a test, presents it.
pub trait Frame {
    /// The bytes at `offset`, or `None` past the end.
    fn read<T: Pod>(&self, offset: usize) -> Option<T>;

    /// Like `read`, but cheaper: only for constant offsets, and it may fail on a fragmented buffer.
    fn read_directly<T: Pod>(&self, offset: usize) -> Option<T> {
        self.read(offset)
    }

    fn bytes(&self) -> u32;

    /// The payload of each segment of a GSO or GRO packet; zero for any other.
    fn segment_payload(&self) -> u32 {
        0
    }

    fn priority(&self) -> u32 {
        0
    }

    /// The packet path no longer calls this: a packet leaves with the priority that it came with.
    #[doc(hidden)]
    fn set_priority(&self, _priority: u32) {}

    /// Names the queue under our shaper that the packet is to wait in.
    fn set_queue(&self, _number: u32) {}

    /// `Headers::of_ip`. The kernel makes it a function of its own, which the verifier checks only once.
    #[inline(always)]
    fn ip_headers(&self, kind: u16, offset: u32) -> Headers {
        Headers::of_ip(self, kind, offset)
    }

    /// The flow hash that the kernel keeps with the packet; zero if none.
    fn kept_hash(&self) -> u32 {
        0
    }

    /// The smoothed RTT in microseconds, if a TCP socket of this host sent the packet.
    fn socket_rtt(&self) -> Option<u32> {
        None
    }
}

impl Frame for [u8] {
    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        self.get(offset..offset + size_of::<T>()).map(bytemuck::pod_read_unaligned)
    }

    fn bytes(&self) -> u32 {
        self.len() as u32
    }
}

/// The fields of an IP packet. They are all words, which BPF keeps in registers most cheaply.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Headers {
    /// 4 or 6; 0 for link control, neighbour discovery and whatever is unknown or cut short.
    pub version: u32,
    pub network_offset: u32,
    /// Where the payload starts, as far as the headers are known.
    pub payload_offset: u32,
    pub ecn: u32,
    pub protocol: u32,
    /// Source and destination port, as on the wire. A ping has its identifier as both.
    pub ports: u32,
    /// Mixes the addresses.
    pub addresses: u32,
    pub tcp_flags: u32,
    /// As on the wire.
    pub tcp_sequence: u32,
    /// Where the IP header starts that addresses, protocol and ports are from. In a tunnel, that is the inner one.
    pub(crate) flow_offset: u32,
    /// Zero for a whole packet. Otherwise its identification, above `IS_FRAGMENT` and `IS_LATER_FRAGMENT`.
    pub(crate) fragment: u32,
}

const IS_FRAGMENT: u32 = 1;
const IS_LATER_FRAGMENT: u32 = 2;

/// `PLAIN` is the fast path, for TCP and UDP right after a whole IP packet's shortest header, which follows Ethernet or
/// nothing. Its offsets are constants. Everything else goes through helper calls, whose offsets the
/// verifier need not follow, which keeps loading fast.
#[inline(always)]
fn read<const PLAIN: bool, T: Pod>(frame: &(impl Frame + ?Sized), offset: usize) -> Option<T> {
    if PLAIN { frame.read_directly(offset) } else { frame.read(offset) }
}

impl Headers {
    #[inline(always)]
    pub fn parse(frame: &(impl Frame + ?Sized), flags: Flags) -> Self {
        Self::parse_any(frame, flags).unwrap_or_default()
    }

    /// Like `parse`, but with the flow inside a tunnel.
    #[inline(always)]
    pub fn of_flow(frame: &(impl Frame + ?Sized), flags: Flags) -> Self {
        Self::parse(frame, flags).within_tunnel(frame)
    }

    #[inline(always)]
    pub(crate) fn within_tunnel(self, frame: &(impl Frame + ?Sized)) -> Self {
        let Self { version, network_offset, ecn, .. } = self;
        self.inner(frame).map_or(self, |inner| Self { version, network_offset, ecn, ..inner })
    }

    /// IP in IP, 6in4, DS-Lite and GRE.
    #[inline(always)]
    fn inner(&self, frame: &(impl Frame + ?Sized)) -> Option<Self> {
        let mut offset = self.payload_offset;
        let mut kind = match self.protocol as u8 {
            _ if self.fragment != 0 => return None,
            IPV4_INSIDE => ETHER_IPV4,
            IPV6_INSIDE => ETHER_IPV6,
            GRE => {
                let word = u32::from_be(frame.read(offset as usize)?);
                // A checksum, a key and a sequence number may follow.
                offset += 4 * (1 + (word >> 31) + (word >> 29 & 1) + (word >> 28 & 1));
                word as u16
            }
            _ => return None,
        };
        if kind == ETHER_BRIDGED {
            offset += ETHERNET_LEN as u32;
            kind = u16::from_be(frame.read(offset as usize - 2)?);
        }
        Some(frame.ip_headers(kind, offset)).filter(|inner| inner.version != 0)
    }

    #[inline(always)]
    pub(crate) fn is_later_fragment(&self) -> bool {
        self.fragment & IS_LATER_FRAGMENT != 0
    }

    #[inline(always)]
    fn as_fragment(self, identification: u32, is_later: bool) -> Self {
        Self {
            fragment: identification << 2 | IS_FRAGMENT | (u32::from(is_later) * IS_LATER_FRAGMENT),
            ..self
        }
    }

    /// The same as `parse`, for the packets for which it gives anything.
    #[inline(always)]
    pub(crate) fn parse_plain(frame: &(impl Frame + ?Sized), flags: Flags) -> Option<Self> {
        if flags.has(Flags::NO_LINK_HEADER) {
            return match Self::ipv4::<true>(frame, 0) {
                Some(headers) => headers.with_transport::<true>(frame),
                None => Self::ipv6::<true>(frame, 0)?.with_transport::<true>(frame),
            };
        }
        match u16::from_be(frame.read_directly(ETHERNET_LEN - 2)?) {
            ETHER_IPV4 => Self::ipv4::<true>(frame, ETHERNET_LEN)?.with_transport::<true>(frame),
            ETHER_IPV6 => Self::ipv6::<true>(frame, ETHERNET_LEN)?.with_transport::<true>(frame),
            _ => None,
        }
    }

    #[inline(always)]
    fn parse_any(frame: &(impl Frame + ?Sized), flags: Flags) -> Option<Self> {
        let (kind, offset) = match flags.has(Flags::NO_LINK_HEADER) {
            true if frame.read::<u8>(0)? >> 4 == 4 => (ETHER_IPV4, 0),
            true => (ETHER_IPV6, 0),
            false => skip_link_headers(frame)?,
        };
        Some(frame.ip_headers(kind, offset as u32))
    }

    /// Those of the packet of this Ethernet type at `offset`.
    #[inline(always)]
    pub fn of_ip(frame: &(impl Frame + ?Sized), kind: u16, offset: u32) -> Self {
        let headers = match kind {
            ETHER_IPV4 => Self::ipv4::<false>(frame, offset as usize),
            ETHER_IPV6 => Self::ipv6::<false>(frame, offset as usize),
            _ => None,
        };
        match headers {
            // Only the first fragment has a transport header.
            Some(headers) if !headers.is_later_fragment() => headers.with_transport::<false>(frame),
            other => other,
        }
        .unwrap_or_default()
    }

    #[inline(always)]
    fn ipv4<const PLAIN: bool>(frame: &(impl Frame + ?Sized), offset: usize) -> Option<Self> {
        let [first, fragment, third, source, destination] = read::<PLAIN, [u32; 5]>(frame, offset)?;
        let first = u32::from_be(first);
        let length = if PLAIN { 20 } else { (first >> 24 & 0xf) as usize * 4 };
        if if PLAIN { first >> 24 != 0x45 } else { first >> 28 != 4 || length < 20 } {
            return None;
        }
        let headers = Self {
            version: 4,
            flow_offset: offset as u32,
            network_offset: offset as u32,
            payload_offset: (offset + length) as u32,
            ecn: first >> 16 & 3,
            protocol: u32::from_be(third) >> 16 & 0xff,
            addresses: source ^ destination.swap_bytes(),
            ..Self::default()
        };
        if fragment & 0x3fff_u32.to_be() != 0 {
            let fragment = u32::from_be(fragment);
            return (!PLAIN).then(|| headers.as_fragment(fragment >> 16, fragment & 0x1fff != 0));
        }
        Some(headers)
    }

    #[inline(always)]
    fn ipv6<const PLAIN: bool>(frame: &(impl Frame + ?Sized), offset: usize) -> Option<Self> {
        let words = read::<PLAIN, [u32; 10]>(frame, offset)?;
        let first = u32::from_be(words[0]);
        let (mut next, mut transport) = ((u32::from_be(words[1]) >> 8) as u8, offset + 40);
        if first >> 28 != 6 {
            return None;
        }
        for _ in 0..MAX_EXTENSION_HEADERS {
            if PLAIN || !matches!(next, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
                break;
            }
            let extension = u16::from_be(frame.read(transport)?);
            let end = transport + (usize::from(extension & 0xff) + 1) * 8;
            if end > MAX_TRANSPORT_OFFSET {
                break;
            }
            transport = end;
            next = (extension >> 8) as u8;
        }
        // Multicast listener and neighbour discovery: losing these cuts hosts off.
        if !PLAIN && next == ICMPV6 && matches!(frame.read::<u8>(transport)?, 130..=137 | 143) {
            return None;
        }
        let headers = Self {
            version: 6,
            flow_offset: offset as u32,
            network_offset: offset as u32,
            payload_offset: transport as u32,
            ecn: first >> 20 & 3,
            protocol: u32::from(next),
            addresses: (words[3] ^ words[4] ^ words[5]) ^ (words[7] ^ words[8] ^ words[9]).swap_bytes(),
            ..Self::default()
        };
        if !PLAIN && next == FRAGMENT {
            let [first, identification] = frame.read::<[u32; 2]>(transport)?.map(u32::from_be);
            let headers = Self { protocol: first >> 24, payload_offset: transport as u32 + 8, ..headers };
            return Some(headers.as_fragment(identification, first & 0xfff8 != 0));
        }
        Some(headers)
    }

    #[inline(always)]
    fn with_transport<const PLAIN: bool>(mut self, frame: &(impl Frame + ?Sized)) -> Option<Self> {
        let offset = self.payload_offset as usize;
        if self.protocol == u32::from(TCP) {
            let [ports, sequence, _, control] = read::<PLAIN, [u32; 4]>(frame, offset)?;
            let control = u32::from_be(control);
            self.ports = ports;
            self.tcp_sequence = sequence;
            self.tcp_flags = control >> 16 & 0x1ff;
            self.payload_offset += (control >> 28) * 4;
        } else if self.protocol == u32::from(UDP) {
            self.ports = read::<PLAIN, u32>(frame, offset)?;
            self.payload_offset += 8;
            // WireGuard keeps the hash of the flow inside, so that qdiscs can tell those flows apart.
            if read::<PLAIN, u32>(frame, offset + 8) == Some(WIREGUARD_DATA) {
                self.addresses ^= frame.kept_hash();
            }
        } else if PLAIN {
            return None;
        } else if let Some([first, second]) = frame.read::<[u32; 2]>(offset) {
            match (self.protocol as u8, u32::from_be(first) >> 24) {
                // NAT tells pings apart by their identifier, which is the same in both directions.
                (ICMP, 0 | 8) | (ICMPV6, 128 | 129) => {
                    self.ports = (u32::from_be(second) >> 16).wrapping_mul(0x1_0001).to_be()
                }
                (SCTP | UDP_LITE, _) => self.ports = first,
                _ => {}
            }
        }
        Some(self)
    }

    /// The same headers, since `zero` is zero. But the verifier cannot know that, so it forgets which
    /// way through the parser it came, and checks the rest of the program once, not once for each.
    #[inline(always)]
    #[must_use]
    pub fn blurred(self, zero: u32) -> Self {
        Self {
            version: self.version ^ zero,
            network_offset: self.network_offset ^ zero,
            payload_offset: self.payload_offset ^ zero,
            ecn: self.ecn ^ zero,
            protocol: self.protocol ^ zero,
            ports: self.ports ^ zero,
            addresses: self.addresses ^ zero,
            tcp_flags: self.tcp_flags ^ zero,
            tcp_sequence: self.tcp_sequence ^ zero,
            flow_offset: self.flow_offset ^ zero,
            fragment: self.fragment ^ zero,
        }
    }

    /// The IP version of the flow, and its DSCP.
    #[inline(always)]
    pub(crate) fn read_version_and_dscp(&self, frame: &(impl Frame + ?Sized)) -> (u32, u16) {
        let first =
            frame.read(self.flow_offset as usize).filter(|_| self.version != 0).map_or(0, u16::from_be);
        (u32::from(first >> 12), first >> if first >> 12 == 4 { 2 } else { 6 } & 0x3f)
    }

    /// Source, then destination, as on the wire: two words for IPv4, eight for IPv6.
    #[inline(always)]
    pub(crate) fn read_addresses(&self, frame: &(impl Frame + ?Sized), version: u32) -> [u32; 8] {
        let offset = self.flow_offset as usize;
        let addresses = match version {
            4 => frame.read(offset + 12).map(|[from, to]: [u32; 2]| [from, to, 0, 0, 0, 0, 0, 0]),
            6 => frame.read(offset + 8),
            _ => None,
        };
        addresses.unwrap_or([0; 8])
    }

    /// A hash of addresses and ports.
    #[inline(always)]
    pub fn flow(&self) -> u32 {
        let key = u64::from(self.addresses) << 32 | u64::from(self.ports);
        let mixed = (key ^ key >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed >> 32) as u32
    }
}

/// The type and offset of what follows Ethernet, up to two VLAN tags, and PPPoE.
#[inline(always)]
fn skip_link_headers(frame: &(impl Frame + ?Sized)) -> Option<(u16, usize)> {
    let kind_before = |offset: usize| frame.read(offset - 2).map(u16::from_be);
    let mut offset = ETHERNET_LEN;
    let mut kind = kind_before(offset)?;
    for _ in 0..2 {
        if kind == ETHER_VLAN || kind == ETHER_QINQ {
            offset += 4;
            kind = kind_before(offset)?;
        }
    }
    if kind != ETHER_PPPOE_SESSION {
        return Some((kind, offset));
    }
    match kind_before(offset + 8)? {
        PPP_IPV4 => Some((ETHER_IPV4, offset + 8)),
        PPP_IPV6 => Some((ETHER_IPV6, offset + 8)),
        _ => None,
    }
}
