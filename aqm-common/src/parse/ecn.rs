//! Setting Congestion Experienced (RFC 3168).
//!
//! The kernel's helper for this does not look inside PPPoE, refuses cloned packets and does not
//! exist for XDP.

use crate::packet::{Frame, Headers};

pub const NOT_ECT: u32 = 0;
pub const CE: u32 = 3;

/// The first twelve bytes of the IP header with CE set and, for IPv4, the checksum to match: one
/// write, so a packet is never left half changed. `None` unless it carries ECT(0) or ECT(1).
#[inline(always)]
pub fn with_ce<F: Frame + ?Sized>(frame: &F, headers: &Headers) -> Option<[u16; 6]> {
    if headers.ecn == CE || headers.ecn == NOT_ECT {
        return None;
    }
    let mut words: [u16; 6] = frame.read(headers.network_offset as usize)?;
    let old = u16::from_be(words[0]);
    if headers.version == 6 {
        words[0] = (old | 0x30).to_be();
        return Some(words);
    }
    // RFC 1624, equation 3.
    let sum = u32::from(!u16::from_be(words[5])) + u32::from(!old) + u32::from(old | 3);
    let sum = (sum & 0xffff) + (sum >> 16);
    words[0] = (old | 3).to_be();
    words[5] = (!((sum + (sum >> 16)) as u16)).to_be();
    Some(words)
}
