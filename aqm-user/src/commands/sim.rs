//! `sim`.

use super::output;
use crate::{
    estimate::mean,
    fluid::{self, Point, Trajectory, scenarios},
    plot::{Chart, Series},
    text::number,
    tuning::Tuning,
};
use anyhow::Result;
use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

const MAX_POINTS: usize = 5000;

/// Where a point of a run lies in a chart, if it is in it.
type Projection = fn(&Trajectory, &Point) -> Option<(f64, f64)>;

pub fn run(out: &mut impl Write, name: &str, folder: Option<PathBuf>, tuning: &Tuning) -> Result<()> {
    let scenario = scenarios::find(name)?;
    let runs = fluid::simulate(scenario, tuning)?;
    let folder = folder.unwrap_or_else(|| Path::new("sim-out").join(scenario.name));
    output::prepare_folder(&folder)?;
    let mut rows = vec![
        ["scheme", "least queue", "mean queue", "most queue", "last window", "last p"].map(Into::into).into(),
    ];
    for run in &runs {
        let mut file = csv::Writer::from_path(folder.join(format!("{}.csv", run.scheme)))?;
        run.points.iter().try_for_each(|point| file.serialize(point))?;
        file.flush()?;
        let queue = || run.points[run.points.len() / 2..].iter().map(|point| point.queue_pkts);
        let last = run.points[run.points.len() - 1];
        let figures = [
            queue().fold(f64::MAX, f64::min),
            mean(queue()).unwrap_or(0.0),
            queue().fold(0.0, f64::max),
            last.window,
            last.p,
        ];
        rows.push([run.scheme.into()].into_iter().chain(figures.map(number)).collect());
    }

    let series = |point: Projection| -> Vec<Series> {
        let of_run = |(look, run): (usize, &Trajectory)| {
            let kept = run.points.iter().step_by(run.points.len().div_ceil(MAX_POINTS));
            Series {
                label: run.scheme.into(),
                look,
                points: kept.filter_map(|each| point(run, each)).collect(),
            }
        };
        runs.iter().enumerate().map(of_run).filter(|series| !series.points.is_empty()).collect()
    };
    let time = "Time (s)";
    for (file, x_label, y_label, series) in [
        ("queue", time, "Queue (packets)", series(|_, point| Some((point.time_s, point.queue_pkts)))),
        ("probability", time, "p", series(|_, point| Some((point.time_s, point.p)))),
        ("window", time, "Window (packets)", series(|_, point| Some((point.time_s, point.window)))),
        (
            "observer-error",
            time,
            "Error of the observed window",
            series(|_, point| Some((point.time_s, point.window - point.observed_window?))),
        ),
        (
            "phase",
            "Queue error x1 (packets)",
            "Rate error x2 (packets/s)",
            series(|run, point| {
                Some((point.queue_pkts - run.target_pkts, point.arrival_pps - run.capacity_pps))
            }),
        ),
    ] {
        if !series.is_empty() {
            let target = (file == "queue").then_some(runs[0].target_pkts);
            let chart = Chart { title: scenario.title, x_label, y_label, series, target, ..Chart::default() };
            fs::write(folder.join(format!("{file}.svg")), chart.svg()?)?;
        }
    }
    writeln!(
        out,
        "{}; the queue over the second half of {} s, in packets",
        scenario.title, scenario.duration
    )?;
    output::table(out, &rows, 1)?;
    Ok(writeln!(out, "CSV and SVG files are in {}", folder.display())?)
}
