//! A packet socket on an interface. It sees packets after the qdisc on their way out and before all
//! filters on their way in, and it ends with the process.

use super::{link::Link, program::Program};
use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};
use std::{io, os::fd::AsRawFd};

/// Has the program time the link's round trips, until the result is dropped.
pub fn open(program: &mut Program, link: &Link) -> Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)
        .context("`auto` needs a packet socket; run as root or with CAP_NET_RAW, or give a fixed rate")?;
    program.shared().echoes.lacks_link_header.set((link.header_bytes == 0).into());
    program.tap()?.attach(&socket)?;
    bind(&socket, link.index)?;
    Ok(socket)
}

pub fn bind(socket: &Socket, index: u32) -> io::Result<()> {
    // SAFETY: all zeroes are a valid `sockaddr_ll`.
    let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
    address.sll_ifindex = index as i32;
    // SAFETY: the address is as long as we say.
    let status =
        unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
