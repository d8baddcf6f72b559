//! `replay`.

use super::output;
use crate::{
    bad_usage,
    control::offline::{ASSUMED_RATE, OfflineLaw},
    estimate::quantile,
    trace_file,
    tuning::Tuning,
    units::Seconds,
};
use anyhow::{Context, Result};
use std::{
    fs::File,
    io::{self, BufWriter, Read, Write},
    path::Path,
};

pub fn run(out: &mut impl Write, path: &Path, tuning: &Tuning) -> Result<()> {
    let mut law = OfflineLaw::new(tuning)?;
    let (source, is_live): (Box<dyn Read>, bool) = if path == Path::new("-") {
        (Box::new(io::stdin()), true)
    } else {
        let file =
            File::open(path).with_context(|| format!("cannot read {}; check the path", path.display()))?;
        (Box::new(file), !path.is_file())
    };
    let name = || path.display().to_string();
    let mut rows = trace_file::open(source).with_context(name)?;
    if tuning.rate.is_none() {
        output::note(&format!("warning: assuming a link of {ASSUMED_RATE}; give its real one with --rate"));
    }
    let mut pace = Pace { period: tuning.period(), last_time: None, first_gaps: Vec::new(), irregular: 0 };
    let (mut out, mut answers) = (BufWriter::new(out), String::from("time_s,p\n"));
    let mut answer_all = || -> Result<()> {
        while let Some(row) = rows.next_row().with_context(name)? {
            pace.note(row.time_s).with_context(name)?;
            answers += &format!("{},{:.9}\n", row.time_s, law.step(&row.sample));
            // A file at the wrong pace gets no answer at all. A pipe cannot wait for that to be known.
            if is_live || pace.is_known() {
                out.write_all(std::mem::take(&mut answers).as_bytes())?;
            }
            if is_live {
                out.flush()?;
            }
        }
        pace.check().with_context(name)
    };
    answer_all()?;
    out.write_all(answers.as_bytes())?;
    out.flush()?;
    if pace.irregular > 0 {
        output::note(&format!(
            "warning: {} rows are not {} after the row before; each was still taken for one period",
            pace.irregular, pace.period
        ));
    }
    Ok(())
}

/// The law is stepped once for each row, so the rows must be a period apart.
struct Pace {
    period: Seconds,
    last_time: Option<f64>,
    first_gaps: Vec<f64>,
    irregular: u64,
}

impl Pace {
    /// The median of this many gaps outvotes the late ticks of a recording.
    const GAPS: usize = 25;

    fn note(&mut self, time: f64) -> Result<()> {
        let Some(gap) = self.last_time.replace(time).map(|last| time - last) else { return Ok(()) };
        self.irregular += u64::from((gap / self.period.0 - 1.0).abs() > 0.9);
        if self.is_known() {
            return Ok(());
        }
        self.first_gaps.push(gap);
        if self.is_known() { self.check() } else { Ok(()) }
    }

    fn is_known(&self) -> bool {
        self.first_gaps.len() >= Self::GAPS
    }

    fn check(&self) -> Result<()> {
        let Some(gap) = quantile(self.first_gaps.iter().copied(), 0.5).map(Seconds) else { return Ok(()) };
        if gap.0 <= 0.0 {
            bad_usage!("time_s does not rise from row to row; sort the rows, and keep enough decimals");
        }
        if (gap.0 / self.period.0 - 1.0).abs() > 0.15 {
            bad_usage!(
                "by time_s the rows are {gap} apart, but the law's period is {}; give --period {gap}",
                self.period
            );
        }
        Ok(())
    }
}
