//! The files that a lab leaves: `results.json`, the series, the charts and the report.

mod html;

use super::{
    results::{Results, figures::delay},
    scenario::Scenario,
};
use anyhow::Result;
use std::{fs, path::Path};

impl Results {
    pub fn save(&self, scenario: &Scenario, folder: &Path) -> Result<()> {
        fs::write(folder.join("results.json"), serde_json::to_string_pretty(self)? + "\n")?;
        let queues = html::queue_charts(self)?;
        for (index, (run, chart)) in self.runs.iter().zip(&queues).enumerate() {
            // Only letters and digits of a user's text reach the path.
            let name = format!("{} {}", run.scheme, run.cell)
                .replace(|letter: char| !letter.is_ascii_alphanumeric(), " ");
            let name = name.split_whitespace().collect::<Vec<&str>>().join("-");
            let stem = folder.join(format!("{:03}-{name}", index + 1));
            fs::write(stem.with_extension("svg"), chart)?;
            let mut file = csv::Writer::from_path(stem.with_extension("csv"))?;
            file.write_record(["time_s", "queue_pkts", "delay_ms", "sent_bytes"])?;
            for sample in &run.recording.queue {
                let (time, delay) = (
                    format!("{:.4}", sample.time),
                    format!("{:.3}", 1e3 * delay(&run.setup.scenario, sample)),
                );
                file.serialize((time, sample.stats.backlog_packets, delay, sample.stats.sent_bytes))?;
            }
            file.flush()?;
        }
        let charts = html::summary_charts(self)?;
        for (name, svg) in &charts {
            fs::write(folder.join(format!("{name}.svg")), svg)?;
        }
        Ok(fs::write(folder.join("report.html"), html::html(scenario, self, &charts, &queues)?)?)
    }
}
