//! UDP packets that are each timed from their sender to their receiver.

use super::{
    clock::Clock,
    udp::{HEADER_BYTES, sockets},
};
use crate::lab::{
    machine::scheduling::hurry,
    network::{Ends, capture::receive_stamped},
    scenario::Direction,
};
use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use std::{
    net::UdpSocket,
    os::fd::AsRawFd,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

/// A packet that has not come this long after the run is lost.
const LINGER: f64 = 1.5;
/// The payload starts with two bytes of the caller's, the packet's number, and the time at which it was sent.
const LABEL: std::ops::Range<usize> = 2..18;
pub(super) const LEAST_BYTES: u32 = HEADER_BYTES + LABEL.end as u32;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CallPacket {
    /// In seconds, like the delay.
    pub sent: f64,
    /// `None` if it was lost. A call's path has no delay line, so this is all waiting and sending.
    pub delay: Option<f64>,
}

pub(super) struct TimedFlow<'a> {
    sender: UdpSocket,
    receiver: UdpSocket,
    clock: &'a Clock,
    payload: Vec<u8>,
    pub packets: Vec<CallPacket>,
}

impl<'a> TimedFlow<'a> {
    pub fn open(ends: &Ends, direction: Direction, dscp: u8, clock: &'a Clock) -> Result<Self> {
        let (sender, receiver) = sockets(ends, direction)?;
        socket2::SockRef::from(&sender).set_tos_v4(u32::from(dscp) << 2)?;
        // The kernel stamps each arrival, so it does not matter when we read it.
        setsockopt(&receiver, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&receiver, sockopt::RcvBufForce, &(8 << 20))?;
        // A packet counts against its socket until it has left the router's queue.
        setsockopt(&sender, sockopt::SndBufForce, &(64 << 20))?;
        hurry();
        Ok(Self { sender, receiver, clock, payload: Vec::new(), packets: Vec::new() })
    }

    /// `bytes` is with all headers.
    pub fn send(&mut self, bytes: u32, start: [u8; 2]) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let label: [u64; 2] = [self.packets.len() as u64, now.as_nanos() as u64];
        self.payload.resize((bytes.max(LEAST_BYTES) - HEADER_BYTES) as usize, 0);
        self.payload[..LABEL.start].copy_from_slice(&start);
        self.payload[LABEL].copy_from_slice(bytemuck::bytes_of(&label));
        self.packets.push(CallPacket { sent: self.clock.now(), delay: None });
        let _ = self.sender.send(&self.payload);
    }

    /// Enters the delays of the packets that have come.
    pub fn collect(&mut self) {
        let mut start = [0_u8; LABEL.end];
        while let Some((arrival, length)) = receive_stamped(self.receiver.as_raw_fd(), &mut start, false) {
            let [number, sent]: [u64; 2] = bytemuck::pod_read_unaligned(&start[LABEL]);
            if let Some(packet) = self.packets.get_mut(number as usize).filter(|_| length == LABEL.end) {
                packet.delay = Some(arrival.saturating_sub(Duration::from_nanos(sent)).as_secs_f64());
            }
        }
    }

    /// Waits for the last packet.
    pub fn finish(mut self) -> Vec<CallPacket> {
        let end = self.clock.now() + LINGER;
        while self.packets.last().is_some_and(|last| last.delay.is_none())
            && self.clock.now() < end
            && self.clock.wait_until(self.clock.now() + 0.05)
        {
            self.collect();
        }
        self.packets
    }
}
