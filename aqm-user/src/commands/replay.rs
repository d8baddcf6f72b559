//! `replay`.

use super::output;
use crate::{
    control::offline::{ASSUMED_RATE, OfflineLaw},
    trace_file,
    tuning::Tuning,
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
    let mut out = BufWriter::new(out);
    writeln!(out, "time_s,p")?;
    while let Some(row) = rows.next_row().with_context(name)? {
        writeln!(out, "{},{:.9}", row.time_s, law.step(&row.sample))?;
        if is_live {
            out.flush()?;
        }
    }
    Ok(out.flush()?)
}
