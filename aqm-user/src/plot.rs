//! Charts as SVG, for `sim` and the lab's report.

use crate::text::number;
use anyhow::Result;
use plotters::prelude::*;
use std::ops::Range;

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [(u8, u8, u8); 7] =
    [(0, 114, 178), (213, 94, 0), (0, 158, 115), (204, 121, 167), (230, 159, 0), (86, 180, 233), (0, 0, 0)];
const FONT: &str = "sans-serif";
const LEGEND_ROW: u32 = 20;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Style {
    #[default]
    Lines,
    MarkedLines,
    Points,
}

pub struct Series {
    pub label: String,
    /// Picks the colour and the marker, so that one contender looks the same in every chart.
    pub look: usize,
    pub points: Vec<(f64, f64)>,
}

#[derive(Default)]
pub struct Chart<'a> {
    pub title: &'a str,
    pub x_label: &'a str,
    pub y_label: &'a str,
    pub style: Style,
    pub series: Vec<Series>,
    /// Drawn as a dashed line.
    pub target: Option<f64>,
    /// The y axis covers at least these values.
    pub y_includes: Vec<f64>,
    /// Names for x = 0, 1, 2 and so on, in place of numbers.
    pub x_names: Vec<String>,
    pub is_wide: bool,
}

fn extent(values: impl Iterator<Item = f64>, margin: f64) -> Range<f64> {
    let finite = values.filter(|value| value.is_finite());
    let (min, max) = finite.fold((f64::MAX, f64::MIN), |(min, max), value| (min.min(value), max.max(value)));
    let (min, max) = if min > max { (0.0, 1.0) } else { (min, max.max(min + 1e-3 * min.abs().max(1.0))) };
    let room = margin * (max - min);
    (if min == 0.0 { 0.0 } else { min - room })..max + room
}

impl Chart<'_> {
    pub fn svg(&self) -> Result<String> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x_range = match self.x_names.len() {
            0 => extent(points().map(|point| point.0), if self.style == Style::Lines { 0.0 } else { 0.05 }),
            count => -0.5..count as f64 - 0.5,
        };
        let y_range = extent(
            points().map(|point| point.1).chain(self.target).chain(self.y_includes.iter().copied()),
            0.05,
        );
        let width: u32 = if self.is_wide { 1120 } else { 560 };
        let per_row = width as usize / 135;
        let legend_rows = if self.series.len() > 1 { self.series.len().div_ceil(per_row) as u32 } else { 0 };

        let mut svg = String::new();
        let canvas =
            SVGBackend::with_string(&mut svg, (width, 320 + legend_rows * LEGEND_ROW)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let (area, legend) = canvas.split_vertically(316);
        let mut chart = ChartBuilder::on(&area)
            .caption(self.title, (FONT, 19))
            .margin(8)
            .margin_right(20)
            .x_label_area_size(42)
            .y_label_area_size(62)
            .build_cartesian_2d(x_range.clone(), y_range)?;
        let x_text = |x: &f64| match self.x_names.get(x.round() as usize) {
            Some(name) if (x - x.round()).abs() < 1e-6 => name.clone(),
            _ if self.x_names.is_empty() => number(*x),
            _ => String::new(),
        };
        (chart.configure_mesh())
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .x_labels(8.max(self.x_names.len() + 1))
            .y_labels(7)
            .x_label_formatter(&x_text)
            .y_label_formatter(&|y| number(*y))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .draw()?;

        for (index, series) in self.series.iter().enumerate() {
            let (red, green, blue) = COLOURS[series.look % COLOURS.len()];
            let colour = RGBColor(red, green, blue);
            let marker = || Polygon::new(marker_outline(series.look), colour.filled());
            // Points that share a named column stand side by side.
            let shift = if self.x_names.is_empty() {
                0.0
            } else {
                0.6 * ((index as f64 + 0.5) / self.series.len() as f64 - 0.5)
            };
            let points = series.points.iter().map(|(x, y)| (x + shift, *y));
            if self.style != Style::Points {
                chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(1)))?;
            }
            if self.style != Style::Lines {
                chart.draw_series(points.map(|point| EmptyElement::at(point) + marker()))?;
            }
            if legend_rows > 0 {
                let place =
                    (40 + (index % per_row) as i32 * 130, 9 + (index / per_row) as i32 * LEGEND_ROW as i32);
                legend.draw(
                    &(EmptyElement::at(place)
                        + marker()
                        + Text::new(series.label.clone(), (10, -6), (FONT, 16))),
                )?;
            }
        }
        if let Some(target) = self.target {
            let ends = [(x_range.start, target), (x_range.end, target)];
            chart.draw_series(DashedLineSeries::new(ends, 6, 4, BLACK.mix(0.7).stroke_width(1)))?;
        }
        drop(chart);
        canvas.present()?;
        drop((area, legend, canvas));
        Ok(svg)
    }
}

/// Shapes differ as well as colours, for print in grey.
fn marker_outline(look: usize) -> Vec<(i32, i32)> {
    match look % 4 {
        0 => vec![(-4, -4), (4, -4), (4, 4), (-4, 4)],
        1 => vec![(0, -5), (5, 4), (-5, 4)],
        2 => vec![(0, -5), (5, 0), (0, 5), (-5, 0)],
        _ => vec![(0, 5), (5, -4), (-5, -4)],
    }
}
