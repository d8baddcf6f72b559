//! Whether the program sees the traffic that the interface carries.

use super::Average;
use crate::units::Seconds;

/// Some drivers update their counters only every two seconds.
const MEMORY: Seconds = Seconds(1.5);
const LOOKS: u32 = 3;
/// Less than this in one memory says nothing.
const MIN_BYTES: f64 = 2000.0;

#[derive(Default)]
pub struct Coverage {
    seen: Average,
    carried: Average,
    misses: u32,
    is_proven: bool,
}

impl Coverage {
    /// Takes the bytes that the program and the interface have counted since the look before.
    pub fn update(&mut self, seen: u64, carried: u64, elapsed: Seconds) {
        let (seen, carried) = (seen as f64, carried as f64);
        self.seen.update(seen / elapsed.0.max(1e-3), elapsed, MEMORY);
        self.carried.update(carried / elapsed.0.max(1e-3), elapsed, MEMORY);
        if carried == 0.0 {
            return;
        }
        if seen >= 0.8 * carried {
            (self.misses, self.is_proven) = (0, self.seen.get() >= 0.8 * self.carried.get());
        } else if self.seen.get() < 0.5 * self.carried.get() && self.carried.get() * MEMORY.0 > MIN_BYTES {
            (self.misses, self.is_proven) = (self.misses.saturating_add(1), false);
        }
    }

    /// Most of the traffic goes round the program.
    pub fn is_bypassed(&self) -> bool {
        self.misses >= LOOKS
    }

    /// The latest traffic went through the program.
    pub fn is_proven(&self) -> bool {
        self.is_proven
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_that_come_in_lumps_are_no_bypass_and_unseen_traffic_is_one() {
        let mut coverage = Coverage::default();
        for look in 1..100 {
            coverage.update(100_000, if look % 10 == 0 { 1_000_000 } else { 0 }, Seconds(0.2));
            assert!(!coverage.is_bypassed());
        }
        (0..10).for_each(|_| coverage.update(0, 100_000, Seconds(0.2)));
        assert!(coverage.is_bypassed() && !coverage.is_proven());
        coverage.update(100_000, 100_000, Seconds(0.2));
        assert!(!coverage.is_bypassed());
    }
}
