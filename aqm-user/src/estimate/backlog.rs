//! The bytes in a qdisc, from counters that may be wrong.
//!
//! Before Linux 6.1.120, tbf forgets the bytes of each GSO packet that it cuts up, and subtracts them
//! all the same. Its byte count then wraps to 4 GB and drifts through every value. The packet count
//! stays right.

use super::Average;
use crate::units::Seconds;

/// With BIG TCP.
const LARGEST_PACKET: u64 = 512 << 10;
const SMALLEST_PACKET: u64 = 20;
/// The two counts are not read at one instant, so they disagree now and then, but not this often in a row.
const MAX_STRIKES: u32 = 3;
const SIZE_MEMORY: Seconds = Seconds(0.2);

#[derive(Default)]
pub struct BacklogReader {
    strikes: u32,
    sent_bytes: Average,
    sent_packets: Average,
}

impl BacklogReader {
    pub fn note_sent(&mut self, bytes: u64, packets: u64, elapsed: Seconds) {
        if packets > 0 {
            self.sent_bytes.update(bytes as f64, elapsed, SIZE_MEMORY);
            self.sent_packets.update(packets as f64, elapsed, SIZE_MEMORY);
        }
    }

    /// `bytes` if they can be those of `packets`; else that many packets of the size that is being sent.
    pub fn bytes(&mut self, bytes: u32, packets: u32, max_frame_bytes: u32) -> u64 {
        let (reported, packets) = (u64::from(bytes), u64::from(packets));
        let has_wrapped = i32::try_from(bytes).is_err();
        let is_possible =
            !has_wrapped && (packets * SMALLEST_PACKET..=packets * LARGEST_PACKET).contains(&reported);
        if !self.distrusts_bytes() {
            self.strikes = if has_wrapped {
                MAX_STRIKES
            } else if is_possible {
                0
            } else {
                self.strikes + 1
            };
        }
        if is_possible && !self.distrusts_bytes() {
            return reported;
        }
        // `min` also stands in for the 0/0 of a qdisc that has sent nothing yet.
        let size = (self.sent_bytes.get() / self.sent_packets.get()).min(max_frame_bytes.into());
        (packets as f64 * size) as u64
    }

    /// For good: a count that drifts looks right now and then.
    pub fn distrusts_bytes(&self) -> bool {
        self.strikes >= MAX_STRIKES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_count_that_wraps_and_drifts_gives_way_to_the_packet_count() {
        let (mut reader, mut random) = (BacklogReader::default(), fastrand::Rng::with_seed(1));
        reader.note_sent(10_000, 10, Seconds(0.01));
        let mut forgotten: u32 = 0;
        for _ in 0..100_000 {
            let packets = random.u32(0..50);
            forgotten = forgotten.wrapping_add(65_000);
            let read = reader.bytes((1000 * packets).wrapping_sub(forgotten), packets, 1514);
            assert!(read.abs_diff(1000 * u64::from(packets)) <= 1, "{read} bytes for {packets} packets");
        }
    }

    #[test]
    fn one_reading_that_is_torn_costs_no_trust() {
        let mut reader = BacklogReader::default();
        for _ in 0..10 {
            assert_eq!(reader.bytes(65_000, 0, 1514), 0);
            assert_eq!(reader.bytes(0, 2, 1514), 2 * 1514);
            assert_eq!(reader.bytes(130_000, 2, 1514), 130_000);
        }
        assert!(!reader.distrusts_bytes());
    }
}
