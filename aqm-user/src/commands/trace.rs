//! `trace`.

use crate::daemon::{
    client::Daemon,
    trace::{Event, verdict_mask},
};
use anyhow::Result;
use std::io::Write;

pub fn run(out: &mut impl Write, daemon: &Daemon, json: bool, verdicts: &[String]) -> Result<()> {
    for line in daemon.trace(verdict_mask(verdicts))? {
        let line = line?;
        // A daemon that exits may leave half a line.
        let Ok(event) = serde_json::from_str::<Event>(&line) else { break };
        if json { writeln!(out, "{line}") } else { writeln!(out, "{event}") }?;
    }
    Ok(())
}
