//! The charts of one cell: what people feel, and each run against time.

use crate::{
    lab::{
        results::{
            Outcome,
            experience::{Share, call_delays},
        },
        running::recording::SignalSample,
        scenario::{Direction, Event, Scenario},
        traffic::call::CallPacket,
    },
    plot::{Chart, Series, Style, envelope},
};
use anyhow::Result;

const TIME: &str = "Time (s)";
/// Black, for what is no contender.
const PLAIN_LOOK: usize = 6;

/// Each with a name for its file.
pub(super) type Charts = Vec<(String, String)>;
/// A run, and the look of its contender.
pub(super) type Shown<'a> = (&'a Outcome, usize);

pub(super) fn describe(event: &Event) -> String {
    let parts = [
        event.rate.map(|rate| rate.to_string()),
        event.up.map(|rate| format!("up {rate}")),
        event.down.map(|rate| format!("down {rate}")),
        event.delay.map(|delay| format!("RTT +{delay}")),
        event.outage.map(|is_out| if is_out { "outage" } else { "back" }.into()),
        event.switch.clone(),
    ];
    parts.into_iter().flatten().collect::<Vec<String>>().join(", ")
}

fn over_time<'a>(scenario: &Scenario, title: &'a str, y_label: &'a str, series: Vec<Series>) -> Chart<'a> {
    let mut marks = scenario.changes();
    marks.retain(|time| *time > 0.0);
    Chart { title, x_label: TIME, y_label, series, marks, y_includes: vec![0.0], ..Chart::default() }
}

/// The queue against time, up to `top` packets at least.
pub(super) fn queue((run, look): Shown<'_>, top: f64) -> Result<String> {
    let samples = &run.recording.queue;
    let points =
        envelope(samples.iter().map(|sample| (sample.time, sample.stats.backlog_packets.into())).collect());
    let flag = if run.figures.flags.is_empty() { "" } else { " *" };
    let (title, series) =
        (format!("{}{flag}", run.scheme), vec![Series { label: run.scheme.clone(), look, points }]);
    let y_label =
        if run.setup.scenario.modem.is_some() { "Modem's queue (packets)" } else { "Queue (packets)" };
    let guide = samples.iter().filter_map(|sample| Some((sample.time, run.setup.target_at(sample.time)?.0)));
    let chart = over_time(&run.setup.scenario, &title, y_label, series);
    Chart { guide: corners(guide.collect()), y_includes: vec![0.0, top], ..chart }.svg()
}

/// A line of steps, without the points inside each step.
fn corners(points: Vec<(f64, f64)>) -> Vec<(f64, f64)> {
    points
        .chunk_by(|left, right| left.1 == right.1)
        .flat_map(|step| [step[0], step[step.len() - 1]])
        .collect()
}

/// The papers' own signals, for a law that has them.
pub(super) fn signals((run, look): Shown<'_>) -> Result<Charts> {
    let series = |label: &str, look: usize, value: fn(&SignalSample) -> Option<f64>| {
        let points = run.recording.signals.iter().filter_map(|sample| Some((sample.time, value(sample)?)));
        Series { label: label.into(), look, points: envelope(points.collect()) }
    };
    let windows =
        vec![series("observed", look, |at| at.observed_window), series("true", PLAIN_LOOK, |at| at.window)];
    let all = [
        ("sliding", "Sliding variable S (packets/s)", vec![series("S", look, |at| at.sliding)]),
        ("window", "Window (packets)", windows),
    ];
    let chart = |(name, y_label, series): (&str, &str, Vec<Series>)| {
        Ok((name.into(), over_time(&run.setup.scenario, &run.scheme, y_label, series).svg()?))
    };
    all.into_iter().filter(|(_, _, series)| !series[0].points.is_empty()).map(chart).collect()
}

/// The rate that `auto` has chosen, and that of the line or the radio.
pub(super) fn search((run, look): Shown<'_>) -> Result<Charts> {
    let (scenario, samples) = (&run.setup.scenario, &run.recording.signals);
    if !run.daemon.as_ref().is_some_and(|status| status.auto)
        && scenario.trace(scenario.watched_direction()).is_none()
    {
        return Ok(Vec::new());
    }
    let guide: Vec<(f64, f64)> =
        samples.iter().map(|at| (at.time, scenario.rate_at(at.time).0 / 1e6)).collect();
    // The search starts far above any line.
    let top = 1.5 * guide.iter().map(|point| point.1).fold(0.0, f64::max);
    let points = samples.iter().filter_map(|at| Some((at.time, (at.shaped_bps? / 1e6).min(top))));
    let series = vec![Series { label: run.scheme.clone(), look, points: envelope(points.collect()) }];
    let chart = over_time(scenario, "The rate in force, and the line's (dashed)", "Rate (Mbit/s)", series);
    Ok(vec![("rate".into(), Chart { guide: corners(guide), ..chart }.svg()?)])
}

/// The calls and the shares of one cell, with all contenders in each chart.
pub(super) fn felt(runs: &[Shown<'_>]) -> Result<Charts> {
    let scenario = &runs[0].0.setup.scenario;
    let each = |points: &dyn Fn(&Outcome) -> Vec<(f64, f64)>| -> Vec<Series> {
        runs.iter()
            .map(|(run, look)| Series { label: run.scheme.clone(), look: *look, points: points(run) })
            .collect()
    };
    let timed = |title: &str, packets: &dyn Fn(&Outcome) -> &[CallPacket]| {
        let point = |packet: &CallPacket| Some((packet.sent, 1e3 * packet.delay?));
        let series = each(&|run| envelope(packets(run).iter().filter_map(point).collect()));
        Chart { style: Style::LogLines, ..over_time(scenario, title, "Delay (ms)", series) }.svg()
    };
    let mut charts: Charts = Vec::new();
    for (index, call) in scenario.calls.iter().enumerate() {
        let (name, title) = (format!("call{}", index + 1), format!("Delay of the call, {}", call.direction));
        let ranked = each(&|run| {
            let mut delays = call_delays(scenario, &run.recording.calls[index]);
            delays.sort_by(f64::total_cmp);
            // Lost packets keep the curve from reaching 100 %.
            let each = 100.0 * (1.0 - run.experience.calls[index].loss) / delays.len() as f64;
            envelope(delays.iter().zip(1..).map(|(delay, rank)| (*delay, each * f64::from(rank))).collect())
        });
        let (x_label, y_label) = ("Delay (ms)", "Packets that came within it (%)");
        let y_includes = vec![0.0, 100.0];
        let chart = Chart { title: &title, x_label, y_label, series: ranked, y_includes, ..Chart::default() };
        charts.push((format!("{name}-distribution"), chart.svg()?));
        charts.push((format!("{name}-time"), timed(&title, &|run| &run.recording.calls[index])?));
    }
    for (index, stream) in scenario.streams.iter().enumerate() {
        let title = format!("Delay of the stream, {}", stream.direction);
        charts.push((
            format!("stream{}-time", index + 1),
            timed(&title, &|run| &run.recording.streams[index].packets)?,
        ));
    }
    type Shares = fn(&Outcome) -> &[Share];
    let kinds: [(&str, Shares); 2] =
        [("group", |run| &run.experience.groups), ("host", |run| &run.experience.hosts)];
    for ((kind, shares), direction) in
        kinds.into_iter().flat_map(|kind| Direction::BOTH.map(|direction| (kind, direction)))
    {
        let towards = |run: &Outcome| -> Vec<Share> {
            shares(run).iter().filter(|share| share.direction == direction).cloned().collect()
        };
        let x_names: Vec<String> = towards(runs[0].0).into_iter().map(|share| share.name).collect();
        if x_names.len() > 1 {
            let series = each(&|run| {
                towards(run).iter().zip(0..).map(|(of, x)| (x.into(), 100.0 * of.share)).collect()
            });
            let (title, is_wide) = (format!("Share of each {kind}, {direction}"), x_names.len() > 3);
            let (y_label, y_includes) = ("Share of the goodput (%)", vec![0.0, 100.0]);
            let chart = Chart {
                title: &title,
                y_label,
                style: Style::Bars,
                series,
                x_names,
                y_includes,
                is_wide,
                ..Chart::default()
            };
            charts.push((format!("{kind}s-{direction}"), chart.svg()?));
        }
    }
    Ok(charts)
}
