//! The TCP senders and the receiver of one group of flows.

use super::clock::Clock;
use crate::lab::{
    network::{Network, node_address, sender_address},
    scenario::{Group, Setup},
};
use anyhow::{Context, Result};
use socket2::{Domain, SockRef, Socket, Type};
use std::{io, net::SocketAddr, os::fd::AsRawFd, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::{TcpListener, TcpSocket, TcpStream},
    task::JoinSet,
    time::{sleep, sleep_until, timeout_at},
};

/// Ethernet, IPv4 and TCP without options.
const HEADER_BYTES: u32 = 54;
/// Flows that start at one instant stay in step for long, which real ones do not.
const DEFAULT_STAGGER: f64 = 1.0;
/// The receiver wakes once for this much, not for each packet.
const WAKE_BYTES: libc::c_int = 32 * 1024;
static PAYLOAD: [u8; 1 << 16] = [0; 1 << 16];

#[derive(Clone)]
struct Flow {
    group: Group,
    from: SocketAddr,
    to: SocketAddr,
    max_segment: u32,
    clock: Clock,
    warmup: f64,
    end: f64,
}

/// Runs the group to the end of the run, on the calling thread, which it moves into the sender's
/// namespace. Returns the bytes that each flow got through after the warm-up, if it ran all that time.
pub fn run_group(setup: &Setup, index: usize, network: &Network, clock: &Clock) -> Result<Vec<u64>> {
    let (scenario, group) = (&setup.scenario, &setup.scenario.groups[index]);
    let listener = network.nodes[group.exit(scenario)].within(|| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        socket.set_tcp_congestion(b"reno")?;
        socket.bind(&SocketAddr::from((node_address(group.exit(scenario)), 0)).into())?;
        socket.listen(4096)?;
        Ok(std::net::TcpListener::from(socket))
    })?;
    network.senders[index].enter()?;
    let flow = Flow {
        group: group.clone(),
        from: (sender_address(index), 0).into(),
        to: listener.local_addr()?,
        max_segment: scenario.packet_size - HEADER_BYTES,
        clock: clock.clone(),
        warmup: scenario.warmup().0,
        end: scenario.duration.0,
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut random = fastrand::Rng::with_seed(u64::from(setup.repeat) << 8 | index as u64);
        let mut flows: JoinSet<Result<Option<u64>>> = JoinSet::new();
        for _ in 0..group.count {
            let spells = own_spells(setup, group, &mut random);
            flows.spawn(flow.clone().run(spells, random.fork()));
        }
        let gather = async {
            let mut acknowledged: Vec<u64> = Vec::new();
            while let Some(result) = flows.join_next().await {
                acknowledged.extend(result??);
            }
            Ok(acknowledged)
        };
        tokio::select! {
            result = gather => result,
            result = receive(TcpListener::from_std(listener)?) => result.map(|()| Vec::new()),
            () = async { while !clock.is_stopped() { sleep(Duration::from_millis(100)).await } } => Ok(Vec::new()),
        }
    })
}

/// When one flow is on, in seconds.
fn own_spells(setup: &Setup, group: &Group, random: &mut fastrand::Rng) -> Vec<(f64, f64)> {
    let mut spells: Vec<(f64, f64)> = Vec::new();
    for [start, stop] in group.spells(&setup.scenario) {
        let ramp = group.ramp.map(|ramp| ramp.0);
        let mut from =
            start.0 + random.f64() * ramp.unwrap_or(DEFAULT_STAGGER.min((stop.0 - start.0) / 10.0));
        let until = stop.0 - random.f64() * ramp.unwrap_or(0.0);
        while from < until {
            let next = group.toggle.map_or(until, |toggle| (from + toggle.0).min(until));
            match spells.last_mut() {
                _ if group.toggle.is_some() && random.bool() => {}
                Some(last) if last.1 == from => last.1 = next,
                _ => spells.push((from, next)),
            }
            from = next;
        }
    }
    spells
}

impl Flow {
    async fn run(self, spells: Vec<(f64, f64)>, mut random: fastrand::Rng) -> Result<Option<u64>> {
        let mut acknowledged: Option<u64> = None;
        for (start, stop) in spells {
            sleep_until(self.clock.at(start).into()).await;
            let deadline = self.clock.at(stop).into();
            if let Some(bytes) = self.group.bytes {
                timeout_at(deadline, self.transfer_repeatedly(bytes, &mut random)).await.unwrap_or(Ok(()))?;
                continue;
            }
            let mut moved: u64 = 0;
            if let Ok(stream) = timeout_at(deadline, self.connect()).await {
                let mut stream = stream?;
                let _ = timeout_at(self.clock.at(self.warmup.min(stop)).into(), send(&mut stream, u64::MAX))
                    .await;
                let before = bytes_acknowledged(&stream);
                let _ = timeout_at(deadline, send(&mut stream, u64::MAX)).await;
                moved = bytes_acknowledged(&stream).saturating_sub(before);
            }
            acknowledged = (start <= self.warmup && stop >= self.end).then_some(moved);
        }
        Ok(acknowledged)
    }

    async fn transfer_repeatedly(&self, bytes: u64, random: &mut fastrand::Rng) -> Result<()> {
        loop {
            let mut stream = self.connect().await?;
            // The receiver closes once it has all, and a connection that the link starved just ends.
            if send(&mut stream, bytes).await.is_ok() && stream.shutdown().await.is_ok() {
                let _ = stream.read_u8().await;
            }
            drop(stream);
            sleep(self.group.pause.unwrap_or_default().duration().mul_f64(2.0 * random.f64())).await;
        }
    }

    async fn connect(&self) -> Result<TcpStream> {
        loop {
            let socket = TcpSocket::new_v4().context("cannot open a socket; lower the number of flows")?;
            let (options, cc) = (SockRef::from(&socket), &self.group.cc);
            options.set_tcp_congestion(cc.as_bytes()).with_context(|| {
                format!("this kernel has no congestion control `{cc}`; see net.ipv4.tcp_available_congestion_control")
            })?;
            options.set_tcp_mss(self.max_segment)?;
            // A flow that stops must not go on sending what it had buffered.
            options.set_linger(Some(Duration::ZERO))?;
            socket.bind(self.from)?;
            match socket.connect(self.to).await {
                Ok(stream) => return Ok(stream),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {}
                Err(error) => return Err(error).context("a flow cannot connect"),
            }
        }
    }
}

async fn send(stream: &mut TcpStream, mut bytes: u64) -> io::Result<()> {
    while bytes > 0 {
        bytes -= stream.write(&PAYLOAD[..bytes.min(PAYLOAD.len() as u64) as usize]).await? as u64;
    }
    Ok(())
}

async fn receive(listener: TcpListener) -> Result<()> {
    loop {
        let (stream, _) = listener.accept().await.context("cannot accept a flow; lower their number")?;
        tokio::spawn(async move {
            let (socket, wake) = (stream.as_raw_fd(), WAKE_BYTES);
            // SAFETY: the option reads one int.
            unsafe {
                libc::setsockopt(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, (&raw const wake).cast(), 4)
            };
            let discard = || {
                // SAFETY: on TCP, MSG_TRUNC discards the data and touches no buffer.
                let length = unsafe { libc::recv(socket, std::ptr::null_mut(), 1 << 24, libc::MSG_TRUNC) };
                if length < 0 { Err(io::Error::last_os_error()) } else { Ok(length) }
            };
            while stream.async_io(Interest::READABLE, discard).await.is_ok_and(|length| length > 0) {}
        });
    }
}

fn bytes_acknowledged(stream: &TcpStream) -> u64 {
    /// Where `tcpi_bytes_acked` is in `struct tcp_info`, in 64-bit words.
    const FIELD: usize = 15;
    let mut info: [u64; FIELD + 1] = [0; FIELD + 1];
    let mut length = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the option writes at most `length` bytes, which `info` has.
    unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            info.as_mut_ptr().cast(),
            &raw mut length,
        )
    };
    info[FIELD]
}
