//! Delay without netem: what is routed into one TUN device comes out of another, a fixed time later.

pub use super::capture::open_tun;

use super::capture::Capture;
use crate::lab::machine::{namespace::Namespace, scheduling::hurry};
use anyhow::Result;
use std::{
    fs::File,
    io::Write,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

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
}

impl DelayLine {
    /// Makes the two devices, each given by namespace and name, and brings them up.
    pub fn start(entrance: (&Namespace, &str), exit: (&Namespace, &str), delay: Duration) -> Result<Self> {
        let (from, to) = (Capture::start(entrance)?, open_tun(exit.0, exit.1)?);
        exit.0.batch("ip", &format!("link set {} up", exit.1))?;
        let state = Arc::new(State { delay_nanos: (delay.as_nanos() as u64).into(), ..State::default() });
        let shared = state.clone();
        let thread = Some(std::thread::spawn(move || relay(from, &to, &shared)));
        Ok(Self { state, thread })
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

fn relay(mut from: Capture, mut to: &File, state: &State) {
    hurry();
    let (mut due, start) = (UNIX_EPOCH, std::time::Instant::now());
    while !state.stop.load(Relaxed) {
        let Some((arrival, packet)) = from.receive(true) else { continue };
        let jitter = state.jitter_nanos.load(Relaxed);
        // One draw for each spell: with one for each packet, the order would leave only the longest delays.
        let spell = arrival.as_nanos() as u64 / (2 * jitter).max(1);
        let drawn = fastrand::Rng::with_seed(spell).u64(0..=2 * jitter);
        let delay = Duration::from_nanos((state.delay_nanos.load(Relaxed) + drawn).saturating_sub(jitter));
        due = due.min(SystemTime::now()).max(UNIX_EPOCH + arrival + delay);
        // The bound matters only if somebody sets the clock back.
        std::thread::sleep(due.duration_since(SystemTime::now()).unwrap_or_default().min(delay));
        state.worst_lateness_micros.fetch_max(due.elapsed().unwrap_or_default().as_micros() as u64, Relaxed);
        if state.forges.load(Relaxed) {
            // Ever more, so that the forged delay cannot pass for the path's own.
            age_timestamp(packet, start.elapsed().as_millis() as u32 / 50);
        }
        let _ = to.write(packet);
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
