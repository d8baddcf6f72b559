//! The results of a scenario: summaries over repeats, and the tables.

pub mod experience;
pub mod figures;
mod settling;

use super::{
    running::recording::Recording,
    scenario::{Cell, Direction, Scenario, Setup},
};
use crate::{daemon::protocol::Status, estimate::mean};
use experience::Experience;
use figures::Figures;
use serde::Serialize;
use std::fs;

/// Of `results.json`. Later versions only add fields.
const FORMAT: u32 = 1;

#[derive(Serialize)]
pub struct Results {
    format: u32,
    version: &'static str,
    pub scenario: String,
    /// The scenario's text, and the flags of `lab` that changed it.
    scenario_text: String,
    pub arguments: Vec<String>,
    pub kernel: String,
    duration_s: f64,
    warmup_s: f64,
    pub runs: Vec<Outcome>,
    /// Contenders that this kernel lacks.
    pub absent: Vec<String>,
}

#[derive(Serialize)]
pub struct Outcome {
    /// The contender's name.
    pub scheme: String,
    pub cell: String,
    pub repeat: u32,
    pub rate_bps: f64,
    pub rtt_ms: f64,
    pub flows: u32,
    pub cc: String,
    pub ecn: bool,
    #[serde(flatten)]
    pub figures: Figures,
    #[serde(flatten)]
    pub experience: Experience,
    pub daemon: Option<Status>,
    #[serde(skip)]
    pub setup: Setup,
    #[serde(skip)]
    pub recording: Recording,
}

impl Outcome {
    pub fn new(setup: &Setup, mut recording: Recording) -> Self {
        let (scenario, group) = (&setup.scenario, &setup.scenario.groups[0]);
        Self {
            scheme: setup.contender.name.clone(),
            cell: setup.cell.label(),
            repeat: setup.repeat,
            rate_bps: scenario.rate_at(-1.0).0,
            rtt_ms: group.rtt.millis(),
            flows: group.count,
            cc: group.cc.clone(),
            ecn: group.ecn,
            figures: recording.figures(scenario, scenario.warmup().0..scenario.duration.0),
            experience: Experience::new(scenario, &recording),
            daemon: recording.status.take(),
            setup: setup.clone(),
            recording,
        }
    }
}

/// The repeats of one contender in one cell.
pub struct Repeats<'a>(pub &'a [Outcome]);

impl Repeats<'_> {
    pub fn cell(&self) -> &Cell {
        &self.0[0].setup.cell
    }

    pub fn scheme(&self) -> &str {
        &self.0[0].scheme
    }

    pub fn mean(&self, figure: impl Fn(&Figures) -> f64) -> f64 {
        mean(self.0.iter().map(|run| figure(&run.figures))).unwrap_or(0.0)
    }

    /// The mean, and half of the range if there are several runs.
    fn spread(&self, decimals: usize, figure: impl Fn(&Outcome) -> Option<f64>) -> String {
        let Some(values) = self.0.iter().map(figure).collect::<Option<Vec<f64>>>() else {
            return "-".into();
        };
        let range =
            values.iter().copied().fold(f64::MIN, f64::max) - values.iter().copied().fold(f64::MAX, f64::min);
        let spread = if values.len() > 1 { format!(" ±{:.decimals$}", range / 2.0) } else { String::new() };
        format!("{:.decimals$}{spread}", mean(values).unwrap_or(0.0))
    }
}

/// Rows of text, the heading first.
pub type Table = Vec<Vec<String>>;
type Column = (&'static str, usize, fn(&Outcome) -> Option<f64>);

const COLUMNS: [Column; 10] = [
    ("queue", 1, |run| Some(run.figures.queue_mean_pkts)),
    ("sd", 1, |run| Some(run.figures.queue_sd_pkts)),
    ("mean ms", 1, |run| Some(run.figures.delay_mean_ms)),
    ("p99 ms", 1, |run| Some(run.figures.delay_p99_ms)),
    ("probe ms", 1, |run| run.figures.probe_rtt_mean_ms),
    ("util %", 1, |run| Some(100.0 * run.figures.utilization)),
    ("loss %", 2, |run| Some(100.0 * run.figures.loss)),
    ("marks %", 1, |run| Some(100.0 * run.figures.marks)),
    ("Jain", 2, |run| run.figures.fairness),
    ("settle s", 1, |run| run.figures.settling_s),
];

const FELT_COLUMNS: [Column; 12] = [
    ("call up p50", 1, |run| run.experience.call(Direction::Up)?.delay_p50_ms),
    ("p99", 1, |run| run.experience.call(Direction::Up)?.delay_p99_ms),
    ("lost %", 1, |run| Some(100.0 * run.experience.call(Direction::Up)?.loss)),
    ("call down p50", 1, |run| run.experience.call(Direction::Down)?.delay_p50_ms),
    ("p99", 1, |run| run.experience.call(Direction::Down)?.delay_p99_ms),
    ("lost %", 1, |run| Some(100.0 * run.experience.call(Direction::Down)?.loss)),
    ("page p50", 0, |run| run.experience.pages.first()?.time_p50_ms),
    ("p90", 0, |run| run.experience.pages.first()?.time_p90_ms),
    ("up %", 1, |run| Some(100.0 * run.experience.goodput_up).filter(|goodput| *goodput > 0.0)),
    ("down %", 1, |run| Some(100.0 * run.experience.goodput_down).filter(|goodput| *goodput > 0.0)),
    ("2nd group %", 1, |run| match &run.experience.groups[..] {
        [first, second, ..] if first.direction == second.direction => Some(100.0 * second.share),
        _ => None,
    }),
    ("Jain", 3, |run| {
        run.figures.fairness.filter(|_| {
            run.experience
                .groups
                .iter()
                .all(|group| group.direction == run.setup.scenario.watched_direction())
        })
    }),
];

impl Results {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION"),
            scenario: scenario.name.clone(),
            scenario_text: scenario.source.clone(),
            arguments: Vec::new(),
            kernel: fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into(),
            duration_s: scenario.duration.0,
            warmup_s: scenario.warmup().0,
            runs: Vec::new(),
            absent: Vec::new(),
        }
    }

    pub fn repeats(&self) -> impl Iterator<Item = Repeats<'_>> {
        self.runs.chunk_by(|_, next| next.repeat > 1).map(Repeats)
    }

    pub fn schemes(&self) -> Vec<&str> {
        let first_cell = self.repeats().take_while(|repeats| *repeats.cell() == self.runs[0].setup.cell);
        first_cell.map(|repeats| repeats.0[0].scheme.as_str()).collect()
    }

    pub fn has_cells(&self) -> bool {
        self.runs.iter().any(|run| run.cell != self.runs[0].cell)
    }

    pub fn table(&self) -> Table {
        self.table_of(&COLUMNS)
    }

    /// Calls, pages and shares, if the scenario has any calls or pages. Times are in milliseconds.
    pub fn felt_table(&self) -> Option<Table> {
        let is_felt = |run: &Outcome| !run.experience.calls.is_empty() || !run.experience.pages.is_empty();
        let is_filled = |(_, _, figure): &Column| self.runs.iter().any(|run| figure(run).is_some());
        let columns: Vec<Column> = FELT_COLUMNS.into_iter().filter(is_filled).collect();
        self.runs.iter().any(is_felt).then(|| self.table_of(&columns))
    }

    fn table_of(&self, columns: &[Column]) -> Table {
        let heading = ["cell", "contender"]
            .into_iter()
            .chain(columns.iter().map(|column| column.0))
            .map(Into::into)
            .collect();
        let rows = self.repeats().map(|repeats| {
            let flag = if repeats.0.iter().any(|run| !run.figures.flags.is_empty()) { " *" } else { "" };
            let names = [repeats.cell().label(), format!("{}{flag}", repeats.scheme())];
            names
                .into_iter()
                .chain(columns.iter().map(|(_, decimals, figure)| repeats.spread(*decimals, figure)))
                .collect()
        });
        let mut table: Table = std::iter::once(heading).chain(rows).collect();
        if !self.has_cells() {
            table.iter_mut().for_each(|row| drop(row.remove(0)));
        }
        table
    }

    /// Each contender over all cells.
    pub fn overview(&self) -> Table {
        let heading =
            ["contender", "geometric mean of p99, ms", "mean util %", "mean loss %"].map(Into::into).into();
        let rows = self.schemes().into_iter().map(|scheme| {
            let cells = |figure: fn(&Figures) -> f64| {
                self.repeats()
                    .filter(move |repeats| repeats.scheme() == scheme)
                    .map(move |repeats| repeats.mean(figure))
            };
            let delay = mean(cells(|figures| figures.delay_p99_ms).map(f64::ln)).unwrap_or(0.0).exp();
            let utilization = 100.0 * mean(cells(|figures| figures.utilization)).unwrap_or(0.0);
            let loss = 100.0 * mean(cells(|figures| figures.loss)).unwrap_or(0.0);
            vec![scheme.into(), format!("{delay:.2}"), format!("{utilization:.2}"), format!("{loss:.2}")]
        });
        std::iter::once(heading).chain(rows).collect()
    }

    /// What a reader must know beside the figures.
    pub fn caveats(&self) -> Vec<String> {
        let absent = self
            .absent
            .iter()
            .map(|name| format!("{name} is absent: Linux {} here has no such qdisc", self.kernel));
        let flagged = self.runs.iter().filter(|run| !run.figures.flags.is_empty()).map(|run| {
            format!("* {} {} (repeat {}): {}", run.scheme, run.cell, run.repeat, run.figures.flags.join("; "))
        });
        absent.chain(flagged).collect()
    }
}
