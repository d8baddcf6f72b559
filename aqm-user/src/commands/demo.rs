//! `demo`.

use super::{lab, output};
use crate::lab::scenario::builtin;
use anyhow::{Context, Result};
use std::io::Write;

/// The seconds that the FIFO gets to fill.
const FILLING: f64 = 6.0;

pub fn run(out: &mut impl Write) -> Result<()> {
    let (scenario, lab) = (builtin::load("demo")?, lab::interactive()?);
    let (link, group, attached) = (&scenario.links[0], &scenario.groups[0], scenario.contenders[0].start);
    writeln!(
        out,
        "{} {} flows share {} with an RTT of {}, in network namespaces.",
        group.count, group.cc, link.rate, group.rtt
    )?;
    writeln!(
        out,
        "They fill a FIFO of {} packets for {attached}; then `aqm-user attach` joins the live link.\n",
        link.buffer
    )?;
    let results = lab.run(&scenario)?;
    lab.progress.finish_and_clear();
    let recording = &results.runs.first().context("the demo made no run")?.recording;
    let mut rows =
        vec![["", "mean delay", "p99 delay", "ping", "utilisation", "loss"].map(Into::into).into()];
    for (name, window) in
        [("before", FILLING..attached.0), ("after", scenario.warmup().0..scenario.duration.0)]
    {
        let figures = recording.figures(&scenario, window);
        figures.flags.iter().for_each(|flag| output::note(&format!("warning: {name}, {flag}")));
        rows.push(vec![
            name.into(),
            format!("{:.1} ms", figures.delay_mean_ms),
            format!("{:.1} ms", figures.delay_p99_ms),
            figures.probe_rtt_mean_ms.map_or("-".into(), |rtt| format!("{rtt:.1} ms")),
            format!("{:.1} %", 100.0 * figures.utilization),
            format!("{:.2} %", 100.0 * figures.loss),
        ]);
    }
    Ok(output::table(out, &rows, 1)?)
}
