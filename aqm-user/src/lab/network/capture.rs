//! Takes packets out of the kernel for a relay, and hands them back.
//!
//! Packets are routed into a TUN device, and not read from it but captured on it. The kernel then stamps
//! them and holds them in the capturing socket, so a relay need not wake when one arrives.

use crate::{
    kernel::{ethtool::interface_request, tap},
    lab::machine::namespace::Namespace,
};
use anyhow::{Context, Result};
use nix::{
    net::if_::if_nametoindex,
    sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
};
use socket2::{Domain, Socket, Type};
use std::{
    fs::File,
    io::{self, IoSliceMut},
    os::{
        fd::{AsRawFd, RawFd},
        unix::fs::OpenOptionsExt,
    },
    time::Duration,
};

const HELD_BYTES: usize = 256 << 20;
const LOOK_FOR_STOP: Duration = Duration::from_millis(50);

/// Makes a TUN device, which lasts as long as the file is open.
pub fn open_tun(namespace: &Namespace, name: &str) -> Result<File> {
    namespace.within(|| {
        let file =
            (File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun"))
                .context("cannot open /dev/net/tun; try `modprobe tun`")?;
        let mut request = interface_request(name);
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } != 0 {
            return Err(io::Error::last_os_error()).context("cannot make a TUN device");
        }
        Ok(file)
    })
}

pub(super) struct Capture {
    socket: Socket,
    packet: Vec<u8>,
    _device: File,
}

impl Capture {
    /// Makes the device, which is given by namespace and name, and brings it up.
    pub fn start((namespace, name): (&Namespace, &str)) -> Result<Self> {
        let device = open_tun(namespace, name)?;
        namespace.batch("ip", &format!("link set {name} up"))?;
        Ok(Self { socket: namespace.within(|| capture(name))?, packet: vec![0; 1 << 16], _device: device })
    }

    /// The next packet, and when it came, since 1970. `may_wait` waits a moment for one.
    pub fn receive(&mut self, may_wait: bool) -> Option<(Duration, &mut [u8])> {
        let (arrival, length) = receive_stamped(self.socket.as_raw_fd(), &mut self.packet, may_wait)?;
        Some((arrival, &mut self.packet[..length]))
    }
}

/// When the kernel got the next packet of a socket that asks for stamps, and how much of it is in `buffer`.
pub(crate) fn receive_stamped(socket: RawFd, buffer: &mut [u8], may_wait: bool) -> Option<(Duration, usize)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0_u64; 8]);
    let flags = if may_wait { MsgFlags::empty() } else { MsgFlags::MSG_DONTWAIT };
    let message =
        recvmsg::<()>(socket, &mut parts, Some(bytemuck::bytes_of_mut(&mut control)), flags).ok()?;
    match message.cmsgs().ok()?.next()? {
        ControlMessageOwned::ScmTimestampns(stamp) => Some((stamp.into(), message.bytes)),
        _ => None,
    }
}

fn capture(device: &str) -> Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None).context("the kernel needs packet sockets")?;
    setsockopt(&socket, sockopt::RcvBufForce, &HELD_BYTES)?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    socket.set_read_timeout(Some(LOOK_FOR_STOP))?;
    tap::bind(&socket, if_nametoindex(device)?)?;
    Ok(socket)
}
