//! The charts that compare contenders over all cells.

use crate::{
    lab::{
        results::{Repeats, Results, figures::Figures},
        scenario::Cell,
    },
    plot::{Chart, Series, Style, looks},
};
use anyhow::Result;

type Measure = (&'static str, &'static str, fn(&Figures) -> f64);

const SWEPT: [Measure; 4] = [
    ("delay-p99", "Queueing delay, 99th percentile (ms)", |figures| figures.delay_p99_ms),
    ("utilization", "Utilisation (%)", |figures| 100.0 * figures.utilization),
    ("queue", "Mean queue (packets)", |figures| figures.queue_mean_pkts),
    ("loss", "Loss (%)", |figures| 100.0 * figures.loss),
];

fn by_scheme(results: &Results, point: impl Fn(&Repeats<'_>) -> (f64, f64)) -> Vec<Series> {
    let series = |(look, scheme): (usize, &str)| {
        let points =
            results.repeats().filter(|repeats| repeats.scheme() == scheme).map(|repeats| point(&repeats));
        Series { label: scheme.into(), look, points: points.collect() }
    };
    looks(&results.schemes()).into_iter().zip(results.schemes()).map(series).collect()
}

/// The one number in which all cells differ, with its name, if there is one.
fn sweep_axis(cells: &[Cell]) -> Option<(&'static str, Vec<f64>)> {
    let axis = |name: &'static str, value: fn(&Cell) -> Option<f64>| {
        let values: Vec<f64> = cells.iter().map(value).collect::<Option<_>>()?;
        (cells.iter().all(|cell| !cell.label().contains(',')) && values.is_sorted()).then_some((name, values))
    };
    (axis("Flows", |cell| cell.flows.map(Into::into)))
        .or_else(|| axis("Round-trip time (ms)", |cell| cell.rtt.map(|rtt| rtt.millis())))
        .or_else(|| axis("Rate (Mbit/s)", |cell| cell.rate.map(|rate| rate.0 / 1e6)))
}

/// The charts that compare contenders, each with a name for its file.
pub(super) fn charts(results: &Results) -> Result<Vec<(&'static str, String)>> {
    let mut charts: Vec<(&str, String)> = Vec::new();
    let mut cells: Vec<Cell> = results.runs.iter().map(|run| run.setup.cell.clone()).collect();
    cells.dedup();
    let axis = sweep_axis(&cells);
    for (name, title, figure) in SWEPT.into_iter().filter(|_| results.has_cells()) {
        let series = by_scheme(results, |repeats| {
            let index = cells.iter().position(|cell| cell == repeats.cell()).unwrap_or(0);
            (axis.as_ref().map_or(index as f64, |(_, values)| values[index]), repeats.mean(figure))
        });
        let y_includes = vec![if name == "utilization" { 100.0 } else { 0.0 }];
        let chart = Chart { title, series, y_includes, ..Chart::default() };
        let chart = match &axis {
            Some((x_label, _)) => Chart { x_label, style: Style::MarkedLines, ..chart },
            None => {
                let short =
                    |cell: &Cell| cell.label().replace(" flows", "").replace(" flow", "").replace(", ", "/");
                Chart {
                    x_label: "Cell",
                    x_names: cells.iter().map(short).collect(),
                    style: Style::Points,
                    is_wide: true,
                    ..chart
                }
            }
        };
        charts.push((name, chart.svg()?));
    }
    let trade_off = Chart {
        title: "Delay against utilisation",
        x_label: "Utilisation (%)",
        y_label: "Delay, 99th percentile (ms)",
        style: Style::Points,
        series: by_scheme(results, |repeats| (repeats.mean(SWEPT[1].2), repeats.mean(SWEPT[0].2))),
        y_includes: vec![0.0],
        ..Chart::default()
    };
    charts.push(("delay-utilization", trade_off.svg()?));
    Ok(charts)
}
