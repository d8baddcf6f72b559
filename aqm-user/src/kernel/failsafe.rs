//! A small process that gives the line its normal rate back when the daemon is killed or frozen.
//!
//! A shaper keeps the last rate that it was given, however low. So the daemon leaves the netlink requests
//! that undo its cuts with a child, which sends them once it hears nothing more.

use nix::{
    sys::{
        signal::{SigSet, Signal, kill},
        wait::waitpid,
    },
    unistd::{ForkResult, Pid, fork},
};
use socket2::{Domain, Socket, Type};
use std::{
    io::{self, Read},
    os::fd::{AsRawFd, RawFd},
    time::{Duration, Instant},
};

const BETWEEN_BEATS: Duration = Duration::from_millis(400);
/// The child acts after this many waits in a row. One alone may be a pause of the whole machine.
const SILENT_WAITS: u32 = 4;
const WAIT_MILLIS: libc::c_int = 500;
const LONGEST_REQUESTS: usize = 1024;

pub struct Failsafe {
    child: Pid,
    channel: Socket,
    requests: Vec<u8>,
    last_beat: Instant,
}

impl Failsafe {
    pub fn start() -> io::Result<Self> {
        let (channel, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        let netlink = netlink_sys::Socket::new(netlink_sys::protocols::NETLINK_ROUTE)?;
        channel.set_nonblocking(true)?;
        // SAFETY: the child only makes system calls, which is allowed after a fork with other threads.
        match unsafe { fork() }? {
            ForkResult::Child => keep_watch(theirs.as_raw_fd(), netlink.as_raw_fd()),
            ForkResult::Parent { child } => {
                Ok(Self { child, channel, requests: Vec::new(), last_beat: Instant::now() })
            }
        }
    }

    /// Has these requests sent if the beats stop.
    pub fn arm(&mut self, requests: Vec<u8>) -> io::Result<()> {
        if requests != self.requests {
            self.requests = requests;
            self.send()?;
        }
        Ok(())
    }

    fn send(&mut self) -> io::Result<()> {
        self.last_beat = Instant::now();
        self.channel.send_with_flags(&self.requests, libc::MSG_NOSIGNAL).map(drop)
    }

    /// Says whether the child has acted since the last beat. Fails if the child is gone.
    pub fn beat(&mut self) -> io::Result<bool> {
        if self.last_beat.elapsed() < BETWEEN_BEATS {
            return Ok(false);
        }
        self.send()?;
        Ok(self.channel.read(&mut [0]).is_ok())
    }
}

impl Drop for Failsafe {
    fn drop(&mut self) {
        let _ = kill(self.child, Signal::SIGKILL);
        let _ = waitpid(self.child, None);
    }
}

/// The child. It allocates nothing, since another thread may have held the allocator's lock.
fn keep_watch(channel: RawFd, netlink: RawFd) -> ! {
    // What is aimed at the daemon, at its terminal or at its name must not reach us.
    let _ = SigSet::all().thread_block();
    let _ = nix::unistd::setsid();
    let _ = nix::sys::prctl::set_name(c"aqm-failsafe");
    let (mut requests, mut length, mut silent_waits) = ([0_u8; LONGEST_REQUESTS], 0, 0);
    // SAFETY: each call gets buffers of the length that it is told, and no other code runs in this process.
    unsafe {
        // The daemon's locks, programs and sockets must end with the daemon.
        let (low, high) = (channel.min(netlink), channel.max(netlink));
        for (first, last) in [(0, low - 1), (low + 1, high - 1), (high + 1, RawFd::MAX)] {
            if first <= last {
                libc::syscall(libc::SYS_close_range, first, last, 0);
            }
        }
        loop {
            let mut wait = libc::pollfd { fd: channel, events: libc::POLLIN, revents: 0 };
            if libc::poll(&raw mut wait, 1, WAIT_MILLIS) > 0 {
                let received = libc::recv(channel, requests.as_mut_ptr().cast(), requests.len(), 0);
                if received <= 0 {
                    libc::send(netlink, requests.as_ptr().cast(), length, 0);
                    libc::_exit(0);
                }
                (length, silent_waits) = (received as usize, 0);
            } else if silent_waits < SILENT_WAITS {
                silent_waits += 1;
                if silent_waits == SILENT_WAITS {
                    libc::send(netlink, requests.as_ptr().cast(), length, 0);
                    libc::send(channel, requests.as_ptr().cast(), 1, libc::MSG_DONTWAIT);
                }
            }
        }
    }
}
