//! What the lab does with single TCP sockets.

use crate::estimate::mean;
use std::{
    collections::BTreeSet,
    io,
    os::fd::{AsRawFd, RawFd},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};
use tokio::{
    io::{AsyncWriteExt, Interest},
    net::TcpStream,
};

/// The receiver wakes once for this much, not for each packet.
const WAKE_BYTES: libc::c_int = 32 * 1024;
/// The mean window is taken over this many sockets at most.
const SAMPLED: usize = 16;
static PAYLOAD: [u8; 1 << 16] = [0; 1 << 16];

/// Sends this many bytes, and then waits until the other end has them all and closes.
pub async fn send(stream: &mut TcpStream, mut bytes: u64) -> io::Result<()> {
    while bytes > 0 {
        bytes -= stream.write(&PAYLOAD[..bytes.min(PAYLOAD.len() as u64) as usize]).await? as u64;
    }
    stream.shutdown().await?;
    discard(stream).await
}

/// Receives until the other end closes.
pub async fn discard(stream: &TcpStream) -> io::Result<()> {
    let (socket, wake) = (stream.as_raw_fd(), WAKE_BYTES);
    // SAFETY: the option reads one int.
    unsafe { libc::setsockopt(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, (&raw const wake).cast(), 4) };
    let receive = || {
        // SAFETY: on TCP, MSG_TRUNC discards the data and touches no buffer.
        let length = unsafe { libc::recv(socket, std::ptr::null_mut(), 1 << 24, libc::MSG_TRUNC) };
        if length < 0 { Err(io::Error::last_os_error()) } else { Ok(length) }
    };
    while stream.async_io(Interest::READABLE, receive).await? > 0 {}
    Ok(())
}

/// The start of `struct tcp_info`.
#[repr(C)]
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
struct Info {
    _before: [u32; 20],
    window: u32,
    _between: [u32; 9],
    bytes_acknowledged: u64,
    bytes_received: u64,
}

fn info(socket: RawFd) -> Info {
    let (mut info, mut length): (Info, _) =
        (bytemuck::Zeroable::zeroed(), size_of::<Info>() as libc::socklen_t);
    // SAFETY: the option writes at most `length` bytes, which `info` has.
    unsafe {
        libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &raw mut length)
    };
    info
}

/// The bytes that have got through, in both directions.
pub fn progress(socket: RawFd) -> u64 {
    let info = info(socket);
    info.bytes_acknowledged + info.bytes_received
}

/// The sending sockets of a group, for their congestion windows.
#[derive(Clone, Default)]
pub struct Senders(Arc<Mutex<BTreeSet<RawFd>>>);

/// Keeps a socket among the senders. It must be dropped before the socket is.
pub struct Listed(Senders, RawFd);

impl Senders {
    fn sockets(&self) -> MutexGuard<'_, BTreeSet<RawFd>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn list(&self, stream: &TcpStream) -> Listed {
        self.sockets().insert(stream.as_raw_fd());
        Listed(self.clone(), stream.as_raw_fd())
    }

    /// In packets.
    pub fn mean_window(&self) -> Option<f64> {
        mean(self.sockets().iter().take(SAMPLED).map(|socket| info(*socket).window.into()))
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.sockets().remove(&self.1);
    }
}
