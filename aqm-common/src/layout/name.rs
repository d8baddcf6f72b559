//! Who a flow is. The packet path notes that for a flow's first packet, and again when the daemon asks.

use crate::packet::{Frame, Headers, UDP};
use bytemuck::{Pod, Zeroable};

/// These lie in the low bits of `FlowName::owner`, which are all set in a flow's hash.
const LIKE_RTP: u32 = 1;
const LIKE_QUIC: u32 = 2;
const LOOKS: u32 = 3;
/// Those of RFC 9000 and RFC 9369.
const QUIC_VERSIONS: [u32; 2] = [1, 0x6b33_43cf];

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct FlowName {
    /// As in `TraceRecord`.
    pub addresses: [u32; 8],
    pub ports: u32,
    pub version: u32,
    pub protocol: u16,
    pub dscp: u16,
    owner: u32,
}

impl FlowName {
    /// `earlier` is what the slot holds. Only QUIC's handshake shows what it is, so that is kept.
    #[inline(always)]
    pub(super) fn read(frame: &(impl Frame + ?Sized), headers: &Headers, flow: u32, earlier: u32) -> Self {
        let start = frame
            .read::<[u32; 2]>(headers.payload_offset as usize)
            .filter(|_| headers.protocol == u32::from(UDP));
        let [first, second] = start.unwrap_or_default().map(u32::from_be);
        let version = first << 8 | second >> 24;
        let is_handshake = first >> 31 == 1 && (version == QUIC_VERSIONS[0] || version == QUIC_VERSIONS[1]);
        let looks = if is_handshake || (earlier | LOOKS == flow && earlier & LIKE_QUIC != 0) {
            LIKE_QUIC
        } else if first >> 30 == 2 {
            // RFC 9443.
            LIKE_RTP
        } else {
            0
        };
        let (version, dscp) = headers.read_version_and_dscp(frame);
        let addresses = headers.read_addresses(frame, version);
        Self {
            addresses,
            ports: headers.ports,
            version,
            protocol: headers.protocol as u16,
            dscp,
            owner: flow & !LOOKS | looks,
        }
    }

    pub(super) fn is_of(&self, flow: u64) -> bool {
        u64::from(self.owner | LOOKS) == flow
    }

    /// The packet that was read starts as one of RTP does.
    pub fn is_like_rtp(&self) -> bool {
        self.owner & LIKE_RTP != 0
    }

    pub fn is_quic(&self) -> bool {
        self.owner & LIKE_QUIC != 0
    }
}
