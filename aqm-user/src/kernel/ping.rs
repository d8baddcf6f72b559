//! Sends pings out of one interface. The tap times their answers, so only those of a search for routers are read here.

use super::link::Link;
use socket2::{Domain, Protocol, Socket, Type};
use std::{
    io,
    mem::MaybeUninit,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
};

pub struct Pinger {
    address: IpAddr,
    socket: Socket,
    identifier: u16,
    sequence: u16,
}

impl Pinger {
    pub fn new(address: IpAddr, link: &Link) -> io::Result<Self> {
        let (domain, protocol) = if address.is_ipv4() {
            (Domain::IPV4, Protocol::ICMPV4)
        } else {
            (Domain::IPV6, Protocol::ICMPV6)
        };
        let socket = Socket::new(domain, Type::RAW, Some(protocol))?;
        socket.bind_device(Some(link.name.as_str().as_bytes()))?;
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(0)?;
        Ok(Self { address, socket, identifier: fastrand::u16(..), sequence: 0 })
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// Sends a ping towards `address` that ends at each of these hops.
    pub fn asking(address: IpAddr, link: &Link, hops: RangeInclusive<u16>) -> io::Result<Self> {
        let mut pinger = Self::new(address, link)?;
        pinger.socket.set_recv_buffer_size(1 << 17)?;
        for hop in hops {
            let limit = if address.is_ipv4() { Socket::set_ttl_v4 } else { Socket::set_unicast_hops_v6 };
            limit(&pinger.socket, hop.into())?;
            pinger.sequence = hop - 1;
            pinger.ping();
        }
        Ok(pinger)
    }

    /// Who has answered `asking`, at which hop.
    pub fn hops(&self) -> impl Iterator<Item = (u16, IpAddr)> {
        let receive = move || {
            let mut buffer = [MaybeUninit::new(0_u8); 160];
            let (length, from) = self.socket.recv_from(&mut buffer).ok()?;
            // SAFETY: all of it was initialised above.
            let bytes = buffer.map(|byte| unsafe { byte.assume_init() });
            Some(self.hop_of(&bytes[..length]).zip(from.as_socket().map(|from| from.ip())))
        };
        std::iter::from_fn(receive).take(1000).flatten()
    }

    fn hop_of(&self, packet: &[u8]) -> Option<u16> {
        // Only IPv4 comes with its header. A router that ends a ping quotes it, after an IP header.
        let (message, [reply, exceeded], quoted) = match self.address {
            IpAddr::V4(_) => (packet.get(4 * usize::from(packet.first()? & 15)..)?, [0, 11], 28),
            IpAddr::V6(_) => (packet, [129, 3], 48),
        };
        let kind = *message.first().filter(|kind| [reply, exceeded].contains(kind))?;
        let ping = message.get(if kind == reply { 0 } else { quoted }..)?.get(..8)?;
        (ping[4..6] == self.identifier.to_be_bytes()).then(|| u16::from_be_bytes([ping[6], ping[7]]))
    }

    /// A ping that cannot be sent is like one that is not answered.
    pub fn ping(&mut self) {
        self.sequence = self.sequence.wrapping_add(1);
        let kind: u16 = if self.address.is_ipv4() { 8 << 8 } else { 128 << 8 };
        // For IPv6 the kernel puts its own checksum there.
        let sum = u32::from(kind) + u32::from(self.identifier) + u32::from(self.sequence);
        let folded = (sum & 0xffff) + (sum >> 16);
        let words = [kind, !((folded + (folded >> 16)) as u16), self.identifier, self.sequence];
        let _ = self
            .socket
            .send_to(words.map(u16::to_be_bytes).as_flattened(), &SocketAddr::new(self.address, 0).into());
    }
}
