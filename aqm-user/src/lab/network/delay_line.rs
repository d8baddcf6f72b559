//! Delay without netem: what is routed into one TUN device comes out of another, a fixed time later.
//!
//! Packets are not read from the first device but captured on it. The kernel then stamps them and
//! holds them in the capturing socket, so the relay wakes once for a packet, when it is due.

use crate::kernel::tap;
use crate::{
    kernel::ethtool::interface_request,
    lab::machine::{namespace::Namespace, scheduling::hurry},
};
use anyhow::{Context, Result};
use nix::{
    net::if_::if_nametoindex,
    sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
};
use socket2::{Domain, Socket, Type};
use std::{
    fs::File,
    io::{self, IoSliceMut, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::{Duration, SystemTime, UNIX_EPOCH},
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

#[derive(Default)]
struct State {
    stop: AtomicBool,
    worst_lateness_micros: AtomicU64,
    delay_nanos: AtomicU64,
    jitter_nanos: AtomicU64,
    forges: AtomicBool,
}

pub struct DelayLine {
    state: Arc<State>,
    thread: Option<JoinHandle<()>>,
    _entrance: File,
}

impl DelayLine {
    /// Makes the two devices, each given by namespace and name, and brings them up.
    pub fn start(entrance: (&Namespace, &str), exit: (&Namespace, &str), delay: Duration) -> Result<Self> {
        let (device, to) = (open_tun(entrance.0, entrance.1)?, open_tun(exit.0, exit.1)?);
        for (namespace, name) in [entrance, exit] {
            namespace.batch("ip", &format!("link set {name} up"))?;
        }
        let from = entrance.0.within(|| capture(entrance.1))?;
        let state = Arc::new(State { delay_nanos: (delay.as_nanos() as u64).into(), ..State::default() });
        let shared = state.clone();
        let thread = Some(std::thread::spawn(move || relay(&from, &to, &shared)));
        Ok(Self { state, thread, _entrance: device })
    }

    pub(crate) fn set_delay(&self, delay: Duration) {
        self.state.delay_nanos.store(delay.as_nanos() as u64, Relaxed);
    }

    /// The delay then varies at random by this much either way. Packets keep their order.
    pub(crate) fn set_jitter(&self, jitter: Duration) {
        self.state.jitter_nanos.store(jitter.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn set_forging(&self, forges: bool) {
        self.state.forges.store(forges, Relaxed);
    }

    /// The most that a packet has been late by since the last call.
    pub fn take_lateness(&self) -> Duration {
        Duration::from_micros(self.state.worst_lateness_micros.swap(0, Relaxed))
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

fn relay(from: &Socket, mut to: &File, state: &State) {
    hurry();
    let (mut packet, mut control) = (vec![0; 1 << 16], nix::cmsg_space!(libc::timespec));
    let (mut due, start) = (UNIX_EPOCH, std::time::Instant::now());
    while !state.stop.load(Relaxed) {
        let mut parts = [IoSliceMut::new(&mut packet)];
        let Ok(message) = recvmsg::<()>(from.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
        else {
            continue;
        };
        let Some(ControlMessageOwned::ScmTimestampns(stamp)) =
            message.cmsgs().ok().and_then(|mut all| all.next())
        else {
            continue;
        };
        let (arrival, jitter) = (Duration::from(stamp), state.jitter_nanos.load(Relaxed));
        // One draw for each spell: with one for each packet, the order would leave only the longest delays.
        let spell = arrival.as_nanos() as u64 / (2 * jitter).max(1);
        let drawn = fastrand::Rng::with_seed(spell).u64(0..=2 * jitter);
        let delay = Duration::from_nanos((state.delay_nanos.load(Relaxed) + drawn).saturating_sub(jitter));
        due = due.min(SystemTime::now()).max(UNIX_EPOCH + arrival + delay);
        let length = message.bytes;
        // The bound matters only if somebody sets the clock back.
        std::thread::sleep(due.duration_since(SystemTime::now()).unwrap_or_default().min(delay));
        state.worst_lateness_micros.fetch_max(due.elapsed().unwrap_or_default().as_micros() as u64, Relaxed);
        if state.forges.load(Relaxed) {
            // Ever more, so that the forged delay cannot pass for the path's own.
            age_timestamp(&mut packet[..length], start.elapsed().as_millis() as u32 / 50);
        }
        let _ = to.write(&packet[..length]);
    }
}

/// Moves time from the echoed timestamp of a plain ACK to the sender's own, which keeps the checksum.
fn age_timestamp(packet: &mut [u8], millis: u32) {
    if let Some([1, 1, 8, 10, clocks @ ..]) = packet.get_mut(40..52) {
        for (clock, change) in clocks.chunks_exact_mut(4).zip([millis, millis.wrapping_neg()]) {
            let value = u32::from_be_bytes([clock[0], clock[1], clock[2], clock[3]]);
            clock.copy_from_slice(&value.wrapping_add(change).to_be_bytes());
        }
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.state.stop.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
