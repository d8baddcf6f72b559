//! The capacity of a radio link: the times at which it passes 1,500 bytes, as in mahimahi (Netravali and
//! others, 2015). A trace is read from a file or made up from a seed, and repeats.

use crate::{
    text,
    units::{Rate, Seconds},
};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::{
    fs::File,
    io::{BufRead, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

pub const CHANCE_BYTES: u32 = 1500;
/// A radio's buffer holds this many chances.
pub const BUFFER_CHANCES: u32 = 500;
const MOST_CHANCES: usize = 10_000_000;
const LONGEST_LINE: u64 = 200;
const MADE_UP_MILLIS: u32 = 120_000;
const MADE_UP_RATES: (Rate, Rate) = (Rate(100e3), Rate(300e6));
/// The capacity at a time is the mean over this long.
const BIN: Seconds = Seconds(0.1);

/// As a scenario names it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Radio {
    file: Option<PathBuf>,
    kind: Option<Kind>,
    rate: Option<Rate>,
    #[serde(default)]
    seed: u64,
    #[serde(skip)]
    pub(crate) trace: Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    /// Drifts by about a tenth every 100 ms.
    Wander,
    /// Drifts three times as fast, and now and then falls silent.
    Fading,
    /// Steady, in grants some milliseconds apart.
    Cable,
    /// Jumps every 15 s, after a gap.
    Orbit,
}

impl Radio {
    /// A file is looked for in `folder`.
    pub(super) fn load(&mut self, folder: &Path) -> Result<()> {
        self.trace = match (&self.file, self.kind, self.rate) {
            (Some(file), None, None) => Trace::open(&folder.join(file))?,
            (None, Some(kind), Some(rate)) => {
                let (least, most) = MADE_UP_RATES;
                ensure!((least..=most).contains(&rate), "rate is {rate}; it must be from {least} to {most}");
                Trace::made_up(kind, rate, self.seed)
            }
            _ => anyhow::bail!("a radio takes a `file`, or a `kind` with a `rate` and perhaps a `seed`"),
        };
        Ok(())
    }
}

/// Milliseconds in rising order. The last is the period.
#[derive(Clone, Default)]
pub struct Trace(Arc<Vec<u32>>);

impl std::fmt::Debug for Trace {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} chances", self.0.len())
    }
}

impl Trace {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let opened = File::open(path).and_then(text::decoded);
        let name = path.to_string_lossy().escape_debug().to_string();
        Self::read(opened.with_context(|| format!("cannot read {name}; check the path"))?).context(name)
    }

    fn read(mut source: impl BufRead) -> Result<Self> {
        let (mut chances, mut bytes) = (Vec::<u32>::new(), Vec::new());
        for line in 1_usize.. {
            bytes.clear();
            if source.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut bytes)? == 0 {
                break;
            }
            let is_whole = bytes.len() < LONGEST_LINE as usize;
            ensure!(
                is_whole && line <= MOST_CHANCES,
                "line {line}: this is too long for a trace; is it the right file?"
            );
            let text = String::from_utf8_lossy(&bytes);
            let text = text.split('#').next().unwrap_or_default().trim();
            if text.is_empty() {
                continue;
            }
            let shown = || text::excerpt(text, 40).escape_debug().to_string();
            let millis: u32 = (text.parse().ok()).with_context(|| {
                format!("line {line}: `{}` is no time; write one whole millisecond a line", shown())
            })?;
            let before = chances.last().copied().unwrap_or(0);
            ensure!(millis >= before, "line {line}: {millis} comes after {before}; times must not fall");
            chances.push(millis);
        }
        ensure!(
            chances.last().is_some_and(|last| *last > 0),
            "the trace has no time above 0; write one millisecond a line"
        );
        Ok(Self(Arc::new(chances)))
    }

    pub(crate) fn made_up(kind: Kind, rate: Rate, seed: u64) -> Self {
        let (mut random, mut chances) = (fastrand::Rng::with_seed(seed), Vec::<u32>::new());
        let (mut logarithm, mut credit, mut next_grant, mut silent_until) = (0.0_f64, 0.0, 0, 0);
        for millis in 0..MADE_UP_MILLIS {
            let mut gaussian =
                || (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
            match kind {
                Kind::Wander if millis % 100 == 0 => logarithm = 0.97 * logarithm + 0.1 * gaussian(),
                Kind::Fading if millis % 100 == 0 => {
                    logarithm = 0.9 * logarithm + 0.3 * gaussian();
                    if random.u32(..50) == 0 {
                        silent_until = millis + random.u32(100..500);
                    }
                }
                Kind::Orbit if millis % 15_000 == 0 => {
                    (logarithm, silent_until) = ((4.0 / 7.0 + 6.0 / 7.0 * random.f64()).ln(), millis + 60);
                }
                _ => {}
            }
            if millis < silent_until {
                continue;
            }
            credit += rate.bytes_per_second() * logarithm.exp() / 1e3 / f64::from(CHANCE_BYTES);
            if millis >= next_grant {
                chances.extend(std::iter::repeat_n(millis + 1, credit as usize));
                (credit, next_grant) =
                    (credit.fract(), millis + random.u32(if kind == Kind::Cable { 2 } else { 1 }..=8));
            }
        }
        chances.push(MADE_UP_MILLIS);
        Self(Arc::new(chances))
    }

    fn period_millis(&self) -> u64 {
        self.0.last().map_or(1, |last| (*last).into())
    }

    /// The time of a chance, which are numbered from 0 through all repeats.
    pub(crate) fn time_of(&self, chance: u64) -> Seconds {
        let count = self.0.len() as u64;
        Seconds(
            (chance / count * self.period_millis() + u64::from(self.0[(chance % count) as usize])) as f64
                / 1e3,
        )
    }

    /// The number of the first chance at or after `time`.
    pub(crate) fn first_from(&self, time: Seconds) -> u64 {
        let millis = time.millis().ceil() as u64;
        // The last chance of one repeat comes at the time 0 of the next.
        let repeats = millis.saturating_sub(1) / self.period_millis();
        let rest = millis - repeats * self.period_millis();
        repeats * self.0.len() as u64 + self.0.partition_point(|own| u64::from(*own) < rest) as u64
    }

    pub(crate) fn mean_rate(&self) -> Rate {
        Rate((self.0.len() as f64 * f64::from(8 * CHANCE_BYTES) * 1e3 / self.period_millis() as f64).round())
    }

    pub(crate) fn rate_at(&self, time: f64) -> Rate {
        let edge = |bins: f64| self.first_from(Seconds(((time / BIN.0).floor() + bins) * BIN.0 - 1e-9));
        Rate((edge(1.0) - edge(0.0)) as f64 * f64::from(8 * CHANCE_BYTES) / BIN.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_repeats_and_its_two_look_ups_agree() {
        let trace = Trace::read("# saved on Windows\r\n0\r\n5\r\n\r\n5\r\n10\r\n".as_bytes()).unwrap();
        assert_eq!((trace.mean_rate(), trace.rate_at(0.35)), (Rate(4.8e6), Rate(4.8e6)));
        let mut random = fastrand::Rng::with_seed(1);
        for time in (0..1000).map(|_| Seconds(random.f64())) {
            let first = trace.first_from(time);
            assert!(trace.time_of(first) >= time && trace.time_of(first - 1) < time, "{time}");
        }
    }

    #[test]
    fn a_bad_trace_names_its_line() {
        for (text, words) in [
            ("1\n2.5", "line 2: `2.5`"),
            ("7\n\n3", "line 3: 3 comes after 7"),
            ("0\n", "no time"),
            ("-1", "line 1"),
        ] {
            let error = Trace::read(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }

    #[test]
    fn a_seed_gives_one_trace_near_its_rate() {
        for kind in [Kind::Wander, Kind::Fading, Kind::Cable, Kind::Orbit] {
            let [first, again, other] = [1, 1, 2].map(|seed| Trace::made_up(kind, Rate(10e6), seed));
            assert!(first.0 == again.0 && first.0 != other.0 && first.0.is_sorted());
            assert!((7e6..15e6).contains(&first.mean_rate().0), "{kind:?}");
        }
    }
}
