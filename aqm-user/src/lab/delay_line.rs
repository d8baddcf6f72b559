//! Delay without netem: packets from one TUN device are held, then written to another.

use super::namespace::Namespace;
use crate::kernel::ethtool::interface_request;
use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, ppoll};
use std::{
    collections::VecDeque,
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::OpenOptionsExt,
    },
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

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

#[derive(Default)]
struct State {
    stop: AtomicBool,
    worst_lateness_micros: AtomicU64,
}

pub struct DelayLine {
    state: Arc<State>,
    thread: Option<JoinHandle<()>>,
}

impl DelayLine {
    pub fn start(from: File, to: File, delay: Duration) -> Self {
        let state = Arc::new(State::default());
        let shared = state.clone();
        Self { state, thread: Some(std::thread::spawn(move || relay(&from, &to, delay, &shared))) }
    }

    /// The most that a packet has been late by since the last call.
    pub fn take_lateness(&self) -> Duration {
        Duration::from_micros(self.state.worst_lateness_micros.swap(0, Relaxed))
    }
}

fn relay(mut from: &File, mut to: &File, delay: Duration, state: &State) {
    super::hurry();
    let mut held: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut buffer = vec![0; 1 << 16];
    while !state.stop.load(Relaxed) {
        let mut now = Instant::now();
        while let Some((due, packet)) = held.front().filter(|(due, _)| *due <= now) {
            state.worst_lateness_micros.fetch_max((now - *due).as_micros() as u64, Relaxed);
            let _ = to.write(packet);
            held.pop_front();
            now = Instant::now();
        }
        let wait = held.front().map_or(LOOK_FOR_STOP, |(due, _)| (*due - now).min(LOOK_FOR_STOP));
        if ppoll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], Some(wait.into()), None) == Ok(1) {
            match from.read(&mut buffer) {
                Ok(length) => held.push_back((Instant::now() + delay, buffer[..length].into())),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // The device has been deleted.
                Err(_) => return,
            }
        }
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.state.stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
