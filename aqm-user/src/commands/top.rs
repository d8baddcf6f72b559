//! `top`.

use crate::{
    daemon::{client::Daemon, protocol::Status},
    laws::SCHEMES,
    text::number,
    tuning::Tuning,
    units::Rate,
};
use anyhow::{Result, ensure};
use ratatui::{
    DefaultTerminal, Frame,
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
    layout::{Constraint, Layout, Rect},
    style::{Color, Style, Stylize},
    symbols::Marker,
    text::{Line, Span},
    widgets::{Axis, Block, Chart, Clear, Dataset, GraphType, List, ListState, Paragraph},
};
use std::{
    collections::VecDeque,
    io::IsTerminal,
    time::{Duration, Instant},
};

const REFRESH: Duration = Duration::from_millis(200);
const HISTORY: Duration = Duration::from_secs(20);

/// A curve's name, and its value from a status, the one before, and the seconds between them.
type Curve = (&'static str, fn(&Status, &Status, f64) -> f64);

const PANELS: [(&str, &[Curve]); 4] = [
    ("ms", &[("delay", |now, _, _| now.delay_ms), ("target", |now, _, _| now.target_ms)]),
    ("%", &[("p", |now, _, _| 100.0 * now.p)]),
    ("Mbit/s", &[("in", |now, _, _| now.arrival_bps / 1e6), ("link", |now, _, _| now.capacity_bps / 1e6)]),
    (
        "a second",
        &[
            ("marks", |now, last, gap| now.marked.saturating_sub(last.marked) as f64 / gap),
            ("drops", |now, last, gap| now.dropped.saturating_sub(last.dropped) as f64 / gap),
        ],
    ),
];

struct View {
    /// The newest first.
    history: VecDeque<(Instant, Status)>,
    /// Present while a scheme is being chosen.
    menu: Option<ListState>,
    refusal: Option<String>,
    colours: [Color; 2],
}

pub fn run(daemon: &Daemon) -> Result<()> {
    ensure!(std::io::stdout().is_terminal(), "top needs a terminal; in a script use `status --json`");
    let result =
        ratatui::try_init().map_err(Into::into).and_then(|mut terminal| watch(&mut terminal, daemon));
    let _ = ratatui::try_restore();
    result
}

fn watch(terminal: &mut DefaultTerminal, daemon: &Daemon) -> Result<()> {
    let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let colours = if is_plain { [Color::Reset; 2] } else { [Color::Cyan, Color::Yellow] };
    let mut view = View { history: VecDeque::new(), menu: None, refusal: None, colours };
    loop {
        if view.history.front().is_none_or(|(taken, _)| taken.elapsed() >= REFRESH) {
            view.history.retain(|(taken, _)| taken.elapsed() < HISTORY);
            view.history.push_front((Instant::now(), daemon.status()?));
        }
        terminal.draw(|frame| view.draw(frame))?;
        if !event::poll(REFRESH.saturating_sub(view.history[0].0.elapsed()))? {
            continue;
        }
        let Event::Key(key) = event::read()? else { continue };
        match (key.code, &mut view.menu) {
            (KeyCode::Char('c'), _) if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
            (KeyCode::Char('q'), _) | (KeyCode::Esc, None) => return Ok(()),
            (KeyCode::Char('s'), None) => {
                let running = SCHEMES.iter().position(|scheme| scheme.name == view.history[0].1.scheme);
                view.menu = Some(ListState::default().with_selected(running));
            }
            (KeyCode::Down | KeyCode::Char('j'), Some(menu)) => menu.select_next(),
            (KeyCode::Up | KeyCode::Char('k'), Some(menu)) => menu.select_previous(),
            (KeyCode::Enter, Some(menu)) => {
                let scheme =
                    menu.selected().and_then(|index| SCHEMES.get(index)).map(|scheme| scheme.name.into());
                view.refusal = daemon
                    .switch(&Tuning { scheme, ..Tuning::default() })
                    .err()
                    .map(|error| error.to_string());
                view.menu = None;
            }
            (KeyCode::Esc | KeyCode::Char('s'), Some(_)) => view.menu = None,
            _ => {}
        }
    }
}

impl View {
    fn draw(&mut self, frame: &mut Frame<'_>) {
        let status = &self.history[0].1;
        let rows = [Constraint::Length(2), Constraint::Fill(1), Constraint::Fill(1), Constraint::Length(1)];
        let [head, upper, lower, foot] = Layout::vertical(rows).areas(frame.area());
        let Status { interface, hook, scheme, state, bottleneck, .. } = status;
        let title = format!(
            "{interface} {hook}: {scheme}, {state}; {bottleneck} at {}",
            Rate(status.capacity_bps).rounded()
        );
        let overload = if status.overloaded { ", overloaded" } else { "" };
        frame.render_widget(
            Paragraph::new(vec![Line::from(title).bold(), (status.nominal_values() + overload).into()]),
            head,
        );
        let areas = [upper, lower].map(|row| Layout::horizontal([Constraint::Fill(1); 2]).areas::<2>(row));
        for (area, (unit, curves)) in areas.into_iter().flatten().zip(PANELS) {
            self.draw_panel(frame, area, unit, curves);
        }
        let keys = if self.menu.is_some() {
            "up/down choose  enter switch  esc back"
        } else {
            "s switch scheme  q quit"
        };
        let news = self.refusal.as_ref().or(status.warnings.first()).map_or("", String::as_str);
        frame.render_widget(Line::from(format!("{keys}  {news}")), foot);

        if let Some(menu) = &mut self.menu {
            let area =
                frame.area().centered(Constraint::Length(78), Constraint::Length(SCHEMES.len() as u16 + 2));
            let list =
                List::new(SCHEMES.iter().map(|scheme| format!("{:<12}{}", scheme.name, scheme.summary)));
            frame.render_widget(Clear, area);
            let list = list
                .block(Block::bordered().title("Switch to"))
                .highlight_symbol("> ")
                .highlight_style(Style::new().reversed());
            frame.render_stateful_widget(list, area, menu);
        }
    }

    fn draw_panel(&self, frame: &mut Frame<'_>, area: Rect, unit: &str, curves: &[Curve]) {
        let points = |(_, value): &Curve| -> Vec<(f64, f64)> {
            let pairs = self.history.iter().zip(self.history.iter().skip(1));
            pairs
                .map(|((at, now), (before, last))| {
                    (-at.elapsed().as_secs_f64(), value(now, last, (*at - *before).as_secs_f64()))
                })
                .collect()
        };
        let points: Vec<Vec<(f64, f64)>> = curves.iter().map(points).collect();
        let top = 1.1 * points.iter().flatten().map(|point| point.1).fold(0.1, f64::max);
        let mut title: Vec<Span<'_>> = Vec::new();
        let mut datasets: Vec<Dataset<'_>> = Vec::new();
        for (((name, _), points), colour) in curves.iter().zip(&points).zip(self.colours) {
            title.push(format!(" {name} {:.1}", points.first().map_or(0.0, |point| point.1)).fg(colour));
            datasets.push(
                Dataset::default()
                    .data(points)
                    .marker(Marker::Braille)
                    .graph_type(GraphType::Line)
                    .fg(colour),
            );
        }
        title.push(format!(" {unit} ").into());
        let chart = Chart::new(datasets)
            .block(Block::bordered().title(title))
            .x_axis(Axis::default().bounds([-HISTORY.as_secs_f64(), 0.0]))
            .y_axis(
                Axis::default().bounds([0.0, top]).labels(["0".into(), number((top * 10.0).round() / 10.0)]),
            );
        frame.render_widget(chart, area);
    }
}
