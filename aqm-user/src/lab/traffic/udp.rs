//! Floods, and the sparse probe flow. Both take the path of the first group of flows.

use super::clock::Clock;
use crate::lab::{
    machine::scheduling::hurry,
    network::{Network, node_address, sender_address},
    scenario::{Flood, Scenario},
};
use anyhow::Result;
use std::{
    net::UdpSocket,
    time::{Duration, Instant},
};

/// Ethernet, IPv4 and UDP.
const HEADER_BYTES: u32 = 42;
const ECT_0: u32 = 2;
const PROBE_INTERVAL: f64 = 0.1;
/// After a stall, a flood sends at most this much of what it missed.
const CATCH_UP: f64 = 0.01;

/// A socket at the sender, connected to one at the receiver.
fn sockets(scenario: &Scenario, network: &Network) -> Result<(UdpSocket, UdpSocket)> {
    let exit = scenario.groups[0].exit(scenario);
    let far = network.nodes[exit].within(|| Ok(UdpSocket::bind((node_address(exit), 0))?))?;
    let near = network.senders[0].within(|| Ok(UdpSocket::bind((sender_address(0), 0))?))?;
    near.connect(far.local_addr()?)?;
    Ok((near, far))
}

pub fn flood(scenario: &Scenario, flood: &Flood, network: &Network, clock: &Clock) -> Result<()> {
    // The far socket is never read. It is there so that no ICMP errors come back.
    let (socket, _far) = sockets(scenario, network)?;
    socket2::SockRef::from(&socket).set_tos_v4(if flood.ecn { ECT_0 } else { 0 })?;
    let size = flood.packet_size.unwrap_or(scenario.packet_size);
    let (payload, gap) =
        (vec![0; (size - HEADER_BYTES) as usize], f64::from(size) / flood.rate.bytes_per_second());
    let mut due = flood.start.0;
    while due < flood.stop.unwrap_or(scenario.duration).0 && clock.wait_until(due) {
        let _ = socket.send(&payload);
        due = (due + gap).max(clock.now() - CATCH_UP);
    }
    Ok(())
}

/// When each probe that came back was sent, and its round trip, in seconds.
pub fn probe(scenario: &Scenario, network: &Network, clock: &Clock) -> Result<Vec<(f64, f64)>> {
    let (near, far) = sockets(scenario, network)?;
    let is_running = || !clock.is_stopped() && Instant::now() < clock.at(scenario.duration.0);
    for socket in [&near, &far] {
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
    }
    std::thread::scope(|scope| {
        scope.spawn(|| {
            hurry();
            let mut stamp = [0; 8];
            while is_running() {
                let _ = far.recv_from(&mut stamp).and_then(|(_, sender)| far.send_to(&stamp, sender));
            }
        });
        scope.spawn(|| {
            let mut due = 0.0;
            while due < scenario.duration.0 && clock.wait_until(due) {
                let _ = near.send(&clock.now().to_ne_bytes());
                due += PROBE_INTERVAL;
            }
        });
        hurry();
        let (mut round_trips, mut stamp): (Vec<(f64, f64)>, [u8; 8]) = Default::default();
        while is_running() {
            if near.recv(&mut stamp).is_ok() {
                let sent = f64::from_ne_bytes(stamp);
                round_trips.push((sent, clock.now() - sent));
            }
        }
        Ok(round_trips)
    })
}
