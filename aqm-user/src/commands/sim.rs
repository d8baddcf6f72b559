//! `sim`.

use super::output;
use crate::{
    estimate::mean,
    fluid::{self, Point, Trajectory, Truth, scenarios},
    plot::{Chart, Series, envelope, looks},
    text::number,
    tuning::Tuning,
};
use anyhow::Result;
use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub struct Arguments {
    /// yan-example, yan-delayed, fan-observer, fan-example or park-windup
    scenario: String,
    /// Where the CSV and SVG files go [default: sim-out/SCENARIO]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Several schemes, drawn in the same plots
    #[arg(long, value_name = "A,B", value_delimiter = ',', conflicts_with = "scheme")]
    schemes: Vec<String>,
    #[command(flatten)]
    truth: Truth,
    #[command(flatten)]
    tuning: Tuning,
}

/// Where a point of a run lies in a chart, if it is in it.
type Projection = fn(&Trajectory, &Point) -> Option<(f64, f64)>;

pub fn run(out: &mut impl Write, arguments: Arguments) -> Result<()> {
    let Arguments { scenario, out: folder, mut schemes, truth, tuning } = arguments;
    let scenario = scenarios::find(&scenario)?;
    schemes.extend(tuning.scheme.clone());
    let runs = fluid::compare(scenario, &schemes, &tuning, truth)?;
    for (flag, is_assumed, is_true) in [
        ("flows", tuning.flows.is_some(), truth.flows.is_some()),
        ("rtt", tuning.rtt.is_some(), truth.rtt.is_some()),
    ] {
        if is_assumed && !is_true {
            output::note(&format!(
                "note: --{flag} is what the law assumes; to change the model too, give --plant-{flag}"
            ));
        }
    }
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

    let names: Vec<&str> = runs.iter().map(|run| run.scheme).collect();
    let series = |point: Projection| -> Vec<Series> {
        let of_run = |(look, run): (usize, &Trajectory)| {
            let points = run.points.iter().filter_map(|each| point(run, each)).collect();
            Series { label: run.scheme.into(), look, points }
        };
        looks(&names).into_iter().zip(&runs).map(of_run).filter(|series| !series.points.is_empty()).collect()
    };
    let time = "Time (s)";
    for (file, x_label, y_label, mut series) in [
        ("queue", time, "Queue (packets)", series(|_, point| Some((point.time_s, point.queue_pkts)))),
        ("probability", time, "p", series(|_, point| Some((point.time_s, point.p)))),
        ("window", time, "Window (packets)", series(|_, point| Some((point.time_s, point.window)))),
        (
            "sliding",
            time,
            "Sliding variable S (packets/s)",
            series(|_, point| Some((point.time_s, point.sliding?))),
        ),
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
        // The phase plane is no function of x, so it keeps every point.
        for series in series.iter_mut().filter(|_| x_label == time) {
            series.points = envelope(std::mem::take(&mut series.points));
        }
        // One curve has no legend to name it.
        let title = &match &series[..] {
            [only] => format!("{}: {}", only.label, scenario.title),
            _ => scenario.title.into(),
        };
        if !series.is_empty() {
            let target = (file == "queue").then_some(runs[0].target_pkts);
            let chart = Chart { title, x_label, y_label, series, target, ..Chart::default() };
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
