//! Calls: small UDP packets at a steady pace, each timed from its sender to its receiver.

use super::{
    clock::Clock,
    udp::{HEADER_BYTES, sockets},
};
use crate::lab::{
    machine::scheduling::hurry,
    network::Network,
    scenario::{Call, Scenario},
};
use anyhow::Result;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use std::{
    io::IoSliceMut,
    net::UdpSocket,
    os::fd::AsRawFd,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

/// A packet that has not come this long after the run is lost.
const LINGER: f64 = 1.5;

#[derive(Clone, Copy, Debug)]
pub struct CallPacket {
    /// In seconds, like the delay.
    pub sent: f64,
    /// `None` if it was lost. A call's path has no delay line, so this is all waiting and sending.
    pub delay: Option<f64>,
}

pub fn run(scenario: &Scenario, call: &Call, network: &Network, clock: &Clock) -> Result<Vec<CallPacket>> {
    let (sender, receiver) = sockets(&network.direct_ends(scenario), call.direction)?;
    // The kernel stamps each arrival, so it does not matter when we read it.
    setsockopt(&receiver, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(&receiver, sockopt::RcvBufForce, &(8 << 20))?;
    hurry();
    let mut payload = vec![0; (call.packet_size - HEADER_BYTES) as usize];
    let mut packets: Vec<CallPacket> = Vec::new();
    let due = |packets: &[CallPacket]| packets.len() as f64 * call.interval.0;
    while due(&packets) < scenario.duration.0 && clock.wait_until(due(&packets)) {
        let label: [u64; 2] =
            [packets.len() as u64, SystemTime::now().duration_since(UNIX_EPOCH)?.as_nanos() as u64];
        payload[..size_of_val(&label)].copy_from_slice(bytemuck::bytes_of(&label));
        let _ = sender.send(&payload);
        packets.push(CallPacket { sent: clock.now(), delay: None });
        collect(&receiver, &mut packets);
    }
    let awaits = |packets: &[CallPacket]| packets.last().is_some_and(|last| last.delay.is_none());
    while awaits(&packets)
        && clock.now() < scenario.duration.0 + LINGER
        && clock.wait_until(clock.now() + 0.05)
    {
        collect(&receiver, &mut packets);
    }
    Ok(packets)
}

fn collect(receiver: &UdpSocket, packets: &mut [CallPacket]) {
    let (mut label, mut control) = ([0_u64; 2], nix::cmsg_space!(libc::timespec));
    loop {
        let mut parts = [IoSliceMut::new(bytemuck::bytes_of_mut(&mut label))];
        let Ok(message) =
            recvmsg::<()>(receiver.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT)
        else {
            return;
        };
        let stamp = message.cmsgs().ok().and_then(|mut all| all.next());
        if let (Some(ControlMessageOwned::ScmTimestampns(stamp)), Some(packet)) =
            (stamp, packets.get_mut(label[0] as usize))
        {
            packet.delay =
                Some(Duration::from(stamp).saturating_sub(Duration::from_nanos(label[1])).as_secs_f64());
        }
    }
}
