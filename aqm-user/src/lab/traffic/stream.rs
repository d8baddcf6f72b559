//! Streams: the frames of a video or a game, cut into packets and paced.

use super::{
    clock::Clock,
    timed::{CallPacket, LEAST_BYTES, TimedFlow},
};
use crate::{
    estimate::mean,
    lab::{
        network::Network,
        scenario::{Scenario, Stream},
    },
    units::Seconds,
};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::ops::Range;

const LARGEST_PACKET: f64 = 1200.0;
const KEY_FRAME_EVERY: u32 = 90;
/// Frames vary by this share of their size either way.
const SPREAD: f64 = 0.3;
/// Version 2, and a dynamic payload type.
const RTP_START: [u8; 2] = [0x80, 96];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Frame {
    /// The numbers of its packets.
    pub packets: Range<usize>,
    pub packet_bytes: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StreamRecord {
    pub packets: Vec<CallPacket>,
    pub frames: Vec<Frame>,
}

pub fn run(scenario: &Scenario, index: usize, network: &Network, clock: &Clock) -> Result<StreamRecord> {
    let stream: &Stream = &scenario.streams[index];
    let mut flow =
        TimedFlow::open(&network.direct_ends(scenario, stream.host), stream.direction, stream.dscp, clock)?;
    let (mut random, mut frames) = (fastrand::Rng::with_seed(index as u64), Vec::<Frame>::new());
    let (mut client, mut due) = (Client::new(scenario.groups[0].rtt), 0.0_f64);
    for number in 0_u32.. {
        let begin = stream.start.0 + f64::from(number) / stream.fps;
        if begin >= stream.stop.unwrap_or(scenario.duration).0 || !clock.wait_until(begin) {
            break;
        }
        flow.collect();
        let rate = stream.rate.bytes_per_second()
            * if stream.adapts { client.share(&flow.packets, begin) } else { 1.0 };
        let size = if number % KEY_FRAME_EVERY == 0 { stream.key_frame } else { 1.0 };
        let bytes = rate / stream.fps * size * (1.0 + SPREAD * (2.0 * random.f64() - 1.0));
        let (count, first) = ((bytes / LARGEST_PACKET).ceil(), flow.packets.len());
        let packet_bytes = ((bytes / count) as u32).max(LEAST_BYTES);
        for _ in 0..count as u32 {
            due = due.max(begin);
            clock.wait_until(due);
            flow.send(packet_bytes, if stream.rtp { RTP_START } else { [random.u8(..), random.u8(..)] });
            due += if stream.pace > 0.0 { f64::from(packet_bytes) / (stream.pace * rate) } else { 0.0 };
        }
        frames.push(Frame { packets: first..flow.packets.len(), packet_bytes });
    }
    Ok(StreamRecord { packets: flow.finish(), frames })
}

/// Follows loss and delay, in the manner of Google's congestion control (Carlucci and others, 2016).
struct Client {
    rtt: Seconds,
    /// Of the stream's full rate.
    share: f64,
    least_delay: f64,
    /// The packets that reports have covered.
    reported: usize,
    last_report: f64,
}

impl Client {
    const BETWEEN_REPORTS: f64 = 0.25;
    /// A queue of this length, or this share of lost packets, makes it slow down.
    const TOO_LONG: f64 = 0.025;
    const TOO_LOSSY: f64 = 0.1;
    const LOSSLESS: f64 = 0.02;
    const BACK_OFF: f64 = 0.85;
    const GROWTH_A_SECOND: f64 = 0.08;
    const LEAST_SHARE: f64 = 0.05;

    fn new(rtt: Seconds) -> Self {
        Self { rtt, share: 1.0, least_delay: f64::MAX, reported: 0, last_report: 0.0 }
    }

    fn share(&mut self, packets: &[CallPacket], now: f64) -> f64 {
        let is_known =
            |packet: &CallPacket| packet.delay.is_some_and(|delay| packet.sent + delay + self.rtt.0 <= now);
        let fresh = &packets[self.reported..];
        let last =
            fresh.iter().rposition(is_known).filter(|_| now - self.last_report >= Self::BETWEEN_REPORTS);
        let Some(report) = last.map(|last| &fresh[..=last]) else { return self.share };
        (self.reported, self.last_report) = (self.reported + report.len(), now);
        let delays = || report.iter().filter_map(|packet| packet.delay);
        self.least_delay = delays().fold(self.least_delay, f64::min);
        let loss = 1.0 - delays().count() as f64 / report.len() as f64;
        let factor = match mean(delays()).unwrap_or(0.0) - self.least_delay {
            _ if loss > Self::TOO_LOSSY => (1.0 - loss / 2.0).min(Self::BACK_OFF),
            queue if queue > Self::TOO_LONG => Self::BACK_OFF,
            _ if loss < Self::LOSSLESS => 1.0 + Self::GROWTH_A_SECOND * Self::BETWEEN_REPORTS,
            _ => 1.0,
        };
        self.share = (self.share * factor).clamp(Self::LEAST_SHARE, 1.0);
        self.share
    }
}
