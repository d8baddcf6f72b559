//! A packet socket on an interface. It sees packets after the qdisc on their way out and before all
//! filters on their way in, and it ends with the process.
//!
//! Every packet pays for each such socket, so both directions of a line listen to one.

use super::{
    link::Link,
    program::{Program, SharedMap},
};
use anyhow::{Context, Result};
use aqm_common::echoes::Echoes;
use aya::programs::ProgramFd;
use ipnet::IpNet;
use socket2::{Domain, Socket, Type};
use std::{
    io,
    os::fd::{AsFd, AsRawFd},
    sync::{Arc, Mutex, PoisonError, Weak},
};

pub struct Tap {
    filter: ProgramFd,
    map: Arc<SharedMap>,
    /// The latest one, with the index of its link.
    socket: Mutex<(u32, Weak<Socket>)>,
    /// For uploads and for downloads.
    exempt: Mutex<[Vec<IpNet>; 2]>,
}

impl Tap {
    /// It keeps the program's map, and may outlive the rest.
    pub fn load(program: &mut Program) -> Result<Self> {
        let (socket, exempt) = Default::default();
        Ok(Self { filter: program.tap()?, map: program.shared().clone(), socket, exempt })
    }

    pub fn echoes(&self) -> &Echoes {
        &self.map.echoes
    }

    /// What either direction exempts does not cross the line, so it is not timed for the other.
    pub fn ignore(&self, networks: &[IpNet], is_download: bool) {
        let mut both = self.exempt.lock().unwrap_or_else(PoisonError::into_inner);
        both[usize::from(is_download)] = networks.into();
        let others = both[usize::from(!is_download)].iter().filter(|other| !networks.contains(other));
        self.echoes()
            .exempt
            .set(networks.iter().chain(others).map(|network| [network.addr(), network.netmask()]));
    }

    /// Times the link's round trips, until all who have asked for that have dropped the result.
    pub fn open(&self, link: &Link) -> Result<Arc<Socket>> {
        let mut latest = self.socket.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(socket) = latest.1.upgrade().filter(|_| latest.0 == link.index) {
            return Ok(socket);
        }
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)
            .map(Arc::new)
            .context("`auto` needs a packet socket; run as root or with CAP_NET_RAW, or give a fixed rate")?;
        self.echoes().lacks_link_header.set((link.header_bytes == 0).into());
        self.attach(&socket).context("cannot attach the program that times round trips")?;
        bind(&socket, link.index)?;
        *latest = (link.index, Arc::downgrade(&socket));
        Ok(socket)
    }

    fn attach(&self, socket: &Socket) -> io::Result<()> {
        let filter = self.filter.as_fd().as_raw_fd();
        let (value, length) = ((&raw const filter).cast(), size_of_val(&filter) as u32);
        // SAFETY: the value is as long as we say.
        let status = unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_ATTACH_BPF, value, length)
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }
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
