//! The files that a lab leaves: `results.json`, the scenario, the series, the charts and the report.

mod charts;
mod html;
mod series;
mod summary;

use super::{results::Results, scenario::Scenario};
use crate::plot::looks;
use anyhow::Result;
use charts::{Charts, Shown};
use std::{fs, path::Path};

/// Only letters and digits of a user's text reach a path.
fn file_name(text: &str) -> String {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric());
    words.filter(|word| !word.is_empty()).collect::<Vec<&str>>().join("-")
}

impl Results {
    pub fn save(&self, scenario: &Scenario, folder: &Path) -> Result<()> {
        fs::write(folder.join("results.json"), serde_json::to_string_pretty(self)? + "\n")?;
        fs::write(folder.join("scenario.toml"), &scenario.source)?;
        let save = |stem: &str, charts: &Charts| {
            let path = |name: &str| folder.join(file_name(&format!("{stem} {name}")) + ".svg");
            charts.iter().try_for_each(|(name, svg)| fs::write(path(name), svg))
        };
        let schemes = self.schemes();
        let (looks, mut number, mut cells) = (looks(&schemes), 0, Vec::new());
        for cell in self.runs.chunk_by(|left, right| left.cell == right.cell) {
            let look = |name: &str| {
                schemes.iter().position(|scheme| *scheme == name).map_or(0, |index| looks[index])
            };
            let runs: Vec<Shown<'_>> = cell.iter().map(|run| (run, look(&run.scheme))).collect();
            let firsts: Vec<Shown<'_>> = runs.iter().copied().filter(|(run, _)| run.repeat == 1).collect();
            let mut shown = if firsts.is_empty() { Vec::new() } else { charts::felt(&firsts)? };
            save(&cell[0].cell, &shown)?;
            // The runs of one cell share a scale.
            let top = cell
                .iter()
                .flat_map(|run| &run.recording.queue)
                .map(|sample| sample.stats.backlog_packets)
                .max();
            for (run, look) in runs {
                number += 1;
                let stem = file_name(&format!("{number:03} {} {}", run.scheme, run.cell));
                let mut own = vec![(String::new(), charts::queue((run, look), top.unwrap_or(0).into())?)];
                own.extend(charts::signals((run, look))?);
                own.extend(charts::search((run, look))?);
                save(&stem, &own)?;
                series::write_queue(run, &folder.join(format!("{stem}.csv")))?;
                if !run.recording.calls.is_empty() {
                    series::write_calls(run, &folder.join(format!("{stem}-calls.csv")))?;
                }
                shown.extend(own.into_iter().filter(|_| run.repeat == 1));
            }
            cells.push(shown);
        }
        let summary = summary::charts(self)?;
        for (name, svg) in &summary {
            fs::write(folder.join(format!("{name}.svg")), svg)?;
        }
        Ok(fs::write(folder.join("report.html"), html::page(scenario, self, &summary, &cells)?)?)
    }
}
