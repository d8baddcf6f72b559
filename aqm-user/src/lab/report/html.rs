//! `report.html`: one file, with its charts inside.

use crate::{
    lab::{
        results::{Outcome, Repeats, Results, Table, figures::Figures},
        running::run::QueueSample,
        scenario::{Cell, Scenario},
    },
    plot::{Chart, Series, Style},
};
use anyhow::Result;
use html_escape::encode_text;
use std::fmt::Write;

/// About two for each pixel of a chart.
const MAX_POINTS: usize = 1000;
const STYLE: &str = "body{font:15px/1.45 sans-serif;color:#111;max-width:1140px;margin:2em auto;padding:0 1em}\
h1{font-size:1.6em;margin-bottom:.2em}h2{font-size:1.2em;margin-top:1.8em}h3{font-size:1em;margin-bottom:0}\
table{border-collapse:collapse;margin:1em 0;border-block:2px solid;font-size:.88em;font-variant-numeric:tabular-nums}\
th{border-bottom:1px solid}td,th{padding:.15em .5em;text-align:right;white-space:nowrap}\
td:first-child,th:first-child{text-align:left}svg{max-width:100%;height:auto;break-inside:avoid}small{color:#555}";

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
    results.schemes().into_iter().enumerate().map(series).collect()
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
pub fn summary_charts(results: &Results) -> Result<Vec<(&'static str, String)>> {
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

/// A chart for each run, in their order. The runs of one cell share a scale.
pub fn queue_charts(results: &Results) -> Result<Vec<String>> {
    let schemes = results.schemes();
    let mut charts: Vec<String> = Vec::new();
    for cell in results.runs.chunk_by(|left, right| left.cell == right.cell) {
        let top =
            cell.iter().flat_map(|run| &run.recording.queue).map(|sample| sample.stats.backlog_packets).max();
        for run in cell {
            let look = schemes.iter().position(|scheme| *scheme == run.scheme).unwrap_or(0);
            charts.push(queue_chart(run, look, top.unwrap_or(0).into())?);
        }
    }
    Ok(charts)
}

/// The queue against time. Each stretch keeps its lowest and highest sample, so no peak is lost.
fn queue_chart(run: &Outcome, look: usize, top: f64) -> Result<String> {
    let (scenario, samples) = (&run.setup.scenario, &run.recording.queue);
    let mut points: Vec<(f64, f64)> = Vec::new();
    for stretch in samples.chunks((2 * samples.len() / MAX_POINTS).max(1)) {
        let backlog = |sample: &&QueueSample| sample.stats.backlog_packets;
        let extremes =
            stretch.iter().min_by_key(backlog).into_iter().chain(stretch.iter().max_by_key(backlog));
        points.extend(extremes.map(|sample| (sample.time, f64::from(sample.stats.backlog_packets))));
    }
    points.sort_by(|left, right| left.0.total_cmp(&right.0));
    let chart = Chart {
        title: &run.scheme,
        x_label: "Time (s)",
        y_label: "Queue (packets)",
        series: vec![Series { label: run.scheme.clone(), look, points }],
        target: Some(scenario.target.packets(scenario.capacity(scenario.rate_at(0.0))).0),
        y_includes: vec![0.0, top],
        ..Chart::default()
    };
    chart.svg()
}

fn table(rows: &Table) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        format!(
            "<tr>{}</tr>",
            cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", encode_text(cell))).collect::<String>()
        )
    };
    format!("<table>{}</table>", rows.iter().enumerate().map(row).collect::<String>())
}

fn set_up(scenario: &Scenario, results: &Results) -> String {
    let links = scenario.links.iter().map(|link| format!("{} with a buffer of {}", link.rate, link.buffer));
    let groups = (scenario.groups.iter()).map(|group| {
        format!(
            "{} {} at {} {} ECN",
            group.count,
            group.cc,
            group.rtt,
            if group.ecn { "with" } else { "without" }
        )
    });
    format!(
        "Real TCP on Linux {}. Links: {}. Flows{}: {}. Packets of {} bytes, target {}. Runs last {}, and figures skip the first {}.",
        results.kernel,
        links.collect::<Vec<String>>().join("; "),
        if results.has_cells() { ", unless the cell says otherwise" } else { "" },
        groups.collect::<Vec<String>>().join("; "),
        scenario.packet_size,
        scenario.target,
        scenario.duration,
        scenario.warmup(),
    )
}

pub fn html(
    scenario: &Scenario,
    results: &Results,
    charts: &[(&str, String)],
    queues: &[String],
) -> Result<String> {
    let title = encode_text(if scenario.title.is_empty() { &scenario.name } else { &scenario.title });
    let mut page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>{title}</title><style>{STYLE}</style>"
    );
    write!(
        page,
        "<h1>{title}</h1><p>{} {}</p>",
        encode_text(&set_up(scenario, results)),
        encode_text(&scenario.notes)
    )?;
    if results.has_cells() {
        page += &table(&results.overview());
    }
    page += &table(&results.table());
    page += "<p><small>All figures come from kernel counters. queue and sd: mean and deviation of the backlog, in packets. \
        mean and p99: queueing delay. probe: round trip of a sparse UDP flow. Jain: fairness of the flows. settle: time until \
        the delay stays under twice the target. ±: half the range of the repeats.</small></p>";
    for caveat in results.caveats() {
        write!(page, "<p><small>{}</small></p>", encode_text(&caveat))?;
    }
    page += "<h2>Comparison</h2>";
    charts.iter().for_each(|(_, svg)| page += svg);
    page += "<h2>Queue against time</h2><p><small>The dashed line is the target. Of several repeats, the first is shown.</small></p>";
    let firsts: Vec<(&Outcome, &String)> =
        results.runs.iter().zip(queues).filter(|(run, _)| run.repeat == 1).collect();
    for cell in firsts.chunk_by(|(left, _), (right, _)| left.cell == right.cell) {
        write!(page, "<h3>{}</h3>", encode_text(&cell[0].0.cell))?;
        cell.iter().for_each(|(_, svg)| page += svg);
    }
    Ok(page + "</html>\n")
}
