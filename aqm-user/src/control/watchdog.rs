//! The defence against our own mistakes. Signals cost throughput, so they must stop whenever the
//! real link contradicts the congestion that we believe in.

use crate::units::{Rate, Seconds};
use std::fmt;

/// Evidence is judged in windows of at least this long, and this many full frames.
const WINDOW: Seconds = Seconds(0.2);
const WINDOW_FRAMES: f64 = 8.0;
/// Shares of the capacity.
const BUSY: f64 = 0.95;
const IDLE: f64 = 0.5;
/// The share of what we pass that may miss the managed queue.
const MAX_STRAY: f64 = 0.1;
/// TCP that backs off too far has recovered after this long.
const IDLE_PATIENCE: Seconds = Seconds(2.0);
const BACKLOG_PATIENCE: Seconds = Seconds(1.0);
/// Signals stay off for this long, and twice as long each time that they idle the link again.
const FIRST_PAUSE: Seconds = Seconds(5.0);
const LONGEST_PAUSE: Seconds = Seconds(80.0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    IdleLink,
    Stalled,
    Stray,
    Timed,
}

impl fmt::Display for Doubt {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::IdleLink => {
                "packets were signalled while the link was over half idle; check --set and --target, or leave them out"
            }
            Self::Stalled => "packets wait and none leaves, which no signal can mend; check the link and its qdisc",
            Self::Stray => {
                "some traffic does not enter the managed HTB class, and would be signalled for a queue that it \
                 is not in; send all of it there, or choose classes by the packets' priority"
            }
            Self::Timed => {
                "packets wait for their time to leave (pacing or netem) while the link has room, which is no \
                 congestion; if a slower link lies further on, give --rate"
            }
        })
    }
}

/// What happened in some stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    pub elapsed: Seconds,
    /// The part of `elapsed` in which packets really waited.
    pub backlogged: Seconds,
    pub signals: u64,
    /// Bytes: let through by the program, offered to the managed queue, and sent from it.
    pub passed: f64,
    pub queued: f64,
    pub sent: f64,
}

/// What is known of the queue.
#[derive(Clone, Copy, Debug)]
pub struct QueueFacts {
    pub capacity: Rate,
    pub max_frame_bytes: u32,
    /// See `Bottleneck::is_blurred` and `Bottleneck::timed_kind`.
    pub is_blurred: bool,
    pub is_timed: bool,
}

#[derive(Default)]
pub struct Watchdog {
    window: Evidence,
    is_busy: bool,
    signalled_idle_for: Seconds,
    stalled_for: Seconds,
    timed_for: Seconds,
    /// The doubt, and the time until it lapses.
    doubt: Option<(Doubt, Seconds)>,
    last_pause: Seconds,
}

impl Watchdog {
    pub fn update(&mut self, more: Evidence, facts: QueueFacts) {
        let window = &mut self.window;
        window.elapsed.0 += more.elapsed.0;
        window.backlogged.0 += more.backlogged.0;
        window.signals += more.signals;
        window.passed += more.passed;
        window.queued += more.queued;
        window.sent += more.sent;
        let frames = WINDOW_FRAMES * f64::from(facts.max_frame_bytes);
        if window.elapsed.0 >= WINDOW.0.max(frames / facts.capacity.bytes_per_second()) {
            let whole = std::mem::take(window);
            self.judge(whole, facts);
        }
    }

    fn judge(&mut self, window: Evidence, facts: QueueFacts) {
        let elapsed = window.elapsed.0;
        let load = window.sent / (facts.capacity.bytes_per_second() * elapsed);
        let waited = window.backlogged.0 > elapsed / 2.0;
        self.is_busy = load >= BUSY;
        // One long window, after a freeze or on a slow link, must not decide alone.
        let lasting =
            |time: Seconds, holds: bool| Seconds(if holds { time.0 + elapsed.min(0.5) } else { 0.0 });
        self.stalled_for = lasting(self.stalled_for, waited && window.sent == 0.0);
        self.timed_for = lasting(self.timed_for, facts.is_timed && waited && !self.is_busy);
        // Senders that we have silenced offer nothing to signal, so a silent window clears nothing.
        let is_idle = load < IDLE && !waited;
        if window.signals > 0 || !is_idle {
            self.signalled_idle_for = lasting(self.signalled_idle_for, is_idle);
        } else if window.passed > 0.0 {
            self.signalled_idle_for.0 = (self.signalled_idle_for.0 - elapsed).max(0.0);
        }
        if self.is_busy && window.signals > 0 {
            self.last_pause = Seconds(0.0);
        }

        let stray = window.passed - window.queued;
        let older = self.doubt.map(|(doubt, left)| (doubt, Seconds(left.0 - elapsed)));
        self.doubt = if self.signalled_idle_for >= IDLE_PATIENCE {
            self.signalled_idle_for = Seconds(0.0);
            self.last_pause = Seconds((2.0 * self.last_pause.0).clamp(FIRST_PAUSE.0, LONGEST_PAUSE.0));
            Some((Doubt::IdleLink, self.last_pause))
        } else if facts.is_blurred
            && stray > (MAX_STRAY * window.passed).max(2.0 * f64::from(facts.max_frame_bytes))
        {
            Some((Doubt::Stray, FIRST_PAUSE))
        } else if self.stalled_for >= BACKLOG_PATIENCE {
            Some((Doubt::Stalled, WINDOW))
        } else if self.timed_for >= BACKLOG_PATIENCE {
            Some((Doubt::Timed, BACKLOG_PATIENCE))
        } else {
            older.filter(|(_, left)| left.0 > 0.0)
        };
    }

    /// Why nothing may be signalled now.
    pub fn doubt(&self) -> Option<Doubt> {
        self.doubt.map(|(doubt, _)| doubt)
    }

    /// Whether the link ran at its capacity in the latest window.
    pub fn is_busy(&self) -> bool {
        self.is_busy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: QueueFacts =
        QueueFacts { capacity: Rate(8e6), max_frame_bytes: 1000, is_blurred: false, is_timed: false };

    /// A quarter of a second at this share of the capacity.
    fn quarter(load: f64, signals: u64, waited: bool) -> Evidence {
        let (elapsed, bytes) = (Seconds(0.25), 250_000.0 * load);
        let backlogged = if waited { elapsed } else { Seconds(0.0) };
        Evidence { elapsed, backlogged, signals, passed: bytes, queued: bytes, sent: bytes }
    }

    fn quarters_until(dog: &mut Watchdog, evidence: Evidence, doubt: Option<Doubt>) -> Option<u32> {
        (1..=1000).find(|_| {
            dog.update(evidence, PLAIN);
            dog.doubt() == doubt
        })
    }

    #[test]
    fn signals_on_an_idle_link_stop_for_longer_each_time() {
        let mut dog = Watchdog::default();
        for pause in [20, 40, 80] {
            assert_eq!(quarters_until(&mut dog, quarter(0.1, 3, false), Some(Doubt::IdleLink)), Some(8));
            assert_eq!(quarters_until(&mut dog, quarter(1.0, 0, true), None), Some(pause));
        }
    }

    #[test]
    fn a_backlog_that_never_drains_is_not_signalled() {
        let mut dog = Watchdog::default();
        assert_eq!(quarters_until(&mut dog, quarter(0.0, 9, true), Some(Doubt::Stalled)), Some(4));
        assert_eq!(quarters_until(&mut dog, quarter(1.0, 0, true), None), Some(1));
    }

    #[test]
    fn bursts_a_full_link_and_a_slower_link_raise_no_doubt() {
        let mut dog = Watchdog::default();
        for index in 0..400 {
            let evidence = match index {
                0..200 => quarter(0.3, u64::from(index % 4 == 0), false),
                200..300 => quarter(1.0, 50, true),
                _ => quarter(0.2, 50, true),
            };
            dog.update(evidence, PLAIN);
            assert_eq!(dog.doubt(), None);
        }
    }
}
