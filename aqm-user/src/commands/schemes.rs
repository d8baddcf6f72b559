//! `schemes` and `tune`.

use super::output;
use crate::{
    config::Options,
    control::offline::{ASSUMED_PACKET_BYTES, ASSUMED_RATE, OfflineLaw},
    daemon,
    laws::{self, DEFAULT_SCHEME, SCHEMES},
    text::number,
    tuning::{AutoRate, Tuning},
    units::{Nominally, Seconds},
};
use anyhow::{Context, Result};
use std::{io::Write, path::Path};

pub fn list(out: &mut impl Write, name: Option<&str>) -> Result<()> {
    if let Some(scheme) = name.map(laws::find).transpose()? {
        writeln!(out, "{}: {}\nsource: {}\n", scheme.name, scheme.summary, scheme.source)?;
        let keys = scheme.keys.iter().map(|key| [key.name, key.default, key.help]);
        let rows =
            [["key", "default", "meaning"]].into_iter().chain(keys).map(|row| row.map(Into::into).into());
        return Ok(output::table(out, &rows.collect(), 3)?);
    }
    for scheme in SCHEMES {
        let default = if scheme.name == DEFAULT_SCHEME { " (the default)" } else { "" };
        let keys: Vec<&str> = scheme.keys.iter().map(|key| key.name).collect();
        writeln!(out, "{:<12} {}{default}", scheme.name, scheme.summary)?;
        writeln!(out, "{:<12} {}; keys: {}", "", scheme.source, keys.join(", "))?;
    }
    Ok(())
}

pub fn tune(out: &mut impl Write, flags: Tuning, config: Option<&Path>) -> Result<()> {
    let options = Options { tuning: flags, ..Options::default() }.over_file(config)?;
    if let Some(path) = config {
        daemon::check(&options).with_context(|| path.display().to_string())?;
        daemon::doubts(&options).iter().for_each(|doubt| super::output::note(doubt));
    }
    let directions = daemon::directions(&options)?;
    for (hook, tuning) in &directions {
        if directions.len() > 1 {
            writeln!(out, "[{hook}]")?;
        }
        // What `auto` will find is not known here.
        let rate = tuning.rate.filter(|_| tuning.auto.is_off());
        show_design(out, &Tuning { rate, auto: AutoRate(None), ..tuning.clone() })?;
    }
    Ok(())
}

fn show_design(out: &mut impl Write, tuning: &Tuning) -> Result<()> {
    let OfflineLaw { scheme, law, link, .. } = OfflineLaw::new(tuning)?;
    let origin = |is_given: bool| if is_given { "" } else { " (assumed)" };
    let (rate, size) =
        (tuning.rate.unwrap_or(ASSUMED_RATE), tuning.packet_size.unwrap_or(ASSUMED_PACKET_BYTES));
    let rounded = |time: Seconds| number(time.millis());
    writeln!(out, "{}: {}", scheme.name, scheme.source)?;
    writeln!(out, "  rate     {rate}{}", origin(tuning.rate.is_some()))?;
    writeln!(
        out,
        "  packets  {size} bytes{}, {} a second",
        origin(tuning.packet_size.is_some()),
        number(link.capacity.0)
    )?;
    writeln!(
        out,
        "  target   {} packets, {} ms",
        number(link.target.0),
        number(1e3 * link.target.0 / link.capacity.0)
    )?;
    let (flows, rtt) = (tuning.flows.and_then(Nominally::pinned), tuning.rtt.and_then(Nominally::pinned));
    writeln!(
        out,
        "  flows    {}..{}{}",
        number(link.flows.min.0),
        number(link.flows.max.0),
        origin(flows.is_some())
    )?;
    writeln!(
        out,
        "  rtt      {}..{} ms{}",
        rounded(link.rtt.min),
        rounded(link.rtt.max),
        origin(rtt.is_some())
    )?;
    writeln!(out, "  period   {}", link.period)?;
    let design = law.design(&link);
    for (name, value) in &design.constants {
        let is_given = tuning.set.iter().any(|assignment| assignment.split('=').next() == Some(name));
        writeln!(out, "{name} = {} ({})", number(*value), if is_given { "given" } else { "derived" })?;
    }
    for condition in &design.conditions {
        writeln!(out, "{}: {}", condition.statement, if condition.met { "met" } else { "not met" })?;
    }
    Ok(design.notes.iter().try_for_each(|note| writeln!(out, "{note}"))?)
}
