//! Link speed and offloads. The ioctl follows our network namespace, which sysfs need not.

use super::link::InterfaceName;
use crate::units::Rate;
use std::os::{fd::AsRawFd, unix::net::UnixDatagram};

const GET_SETTINGS: u32 = 0x01;
const OFFLOADS: [(&str, u32); 3] = [("tso", 0x1e), ("gso", 0x23), ("gro", 0x2b)];

/// Runs a command whose struct starts with the command's number and is no larger than `ethtool_cmd`.
fn query(name: &InterfaceName, command: u32) -> Option<[u32; 11]> {
    let socket = UnixDatagram::unbound().ok()?;
    let mut words: [u32; 11] = [0; 11];
    words[0] = command;
    let mut request = interface_request(name.as_str());
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the request points to `words`, which is large enough for each command that we send.
    let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (status == 0).then_some(words)
}

/// An `ifreq` that names an interface.
pub fn interface_request(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes are a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *slot = byte as libc::c_char;
    }
    request
}

pub fn speed(name: &InterfaceName) -> Option<Rate> {
    let halves: [u16; 22] = bytemuck::cast(query(name, GET_SETTINGS)?);
    let megabits = u32::from(halves[14]) << 16 | u32::from(halves[6]);
    // Drivers report an unknown speed as 0, or as -1 in 16 or 32 bits.
    (megabits != 0 && megabits != 0xffff && megabits != u32::MAX)
        .then(|| Rate::from_bytes_per_second(f64::from(megabits) * 1e6 / 8.0))
}

pub fn offloads_on(name: &InterfaceName) -> Vec<&'static str> {
    let is_on = |command: u32| query(name, command).is_some_and(|answer| answer[1] != 0);
    OFFLOADS.into_iter().filter(|(_, command)| is_on(*command)).map(|(offload, _)| offload).collect()
}
