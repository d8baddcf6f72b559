//! Sends pings out of one interface. The tap times their answers, so nothing is read here.

use super::link::Link;
use socket2::{Domain, Protocol, Socket, Type};
use std::{
    io,
    net::{IpAddr, SocketAddr},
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
