//! The kernel's table of neighbours, which tells which addresses are one machine's.

use super::netlink::{Netlink, address, attribute, attribute_as};
use netlink_packet_route::{RouteNetlinkMessage, neighbour::NeighbourMessage};
use std::{io, net::IpAddr};

/// `struct ndmsg`, and where its state lies.
const HEADER_BYTES: usize = 12;
const STATE: usize = 8;
/// On a link without ARP, all entries have one made-up MAC.
const RESOLVED: u16 =
    libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE | libc::NUD_PERMANENT;

pub fn all(netlink: &mut Netlink) -> io::Result<Vec<(IpAddr, [u8; 6])>> {
    let entry = |body: &Vec<u8>| {
        let (header, list) = body.split_at_checked(HEADER_BYTES)?;
        let is_resolved = u16::from_ne_bytes([header[STATE], header[STATE + 1]]) & RESOLVED != 0;
        let pair = (address(attribute(list, libc::NDA_DST)?)?, attribute_as(list, libc::NDA_LLADDR)?);
        is_resolved.then_some(pair)
    };
    Ok(netlink
        .dump(&RouteNetlinkMessage::GetNeighbour(NeighbourMessage::default()))?
        .iter()
        .filter_map(entry)
        .collect())
}
