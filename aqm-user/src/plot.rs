//! Charts as SVG, for `sim` and the lab's report.

use crate::text::number;
use anyhow::Result;
use plotters::prelude::*;
use std::ops::Range;

/// Okabe and Ito's palette, which colour-blind readers can tell apart, and then darker colours.
const COLOURS: [(u8, u8, u8); 21] = [
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (0, 0, 0),
    (120, 120, 120),
    (136, 34, 85),
    (51, 34, 136),
    (153, 153, 51),
    (17, 119, 51),
    (170, 68, 153),
    (102, 51, 0),
    (68, 170, 153),
    (204, 102, 119),
    (0, 68, 85),
    (187, 0, 0),
    (119, 119, 204),
    (85, 85, 0),
    (255, 119, 85),
];
/// Each of these has the look of its place here, in every chart of every report.
const NAMES: [&str; 20] = [
    "vs-adaptive",
    "cake",
    "fq_codel",
    "codel",
    "pie",
    "vs",
    "pfifo",
    "none",
    "pi",
    "rem",
    "red",
    "observer",
    "pi-aw",
    "pi-plain",
    "droptail",
    "avq",
    "smvs",
    "vs-delay",
    "kernel-red",
    "dualpi2",
];
/// About two for each pixel of a chart.
const MAX_POINTS: usize = 1000;
const FONT: &str = "sans-serif";
const LEGEND_ROW: u32 = 20;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Style {
    #[default]
    Lines,
    MarkedLines,
    Points,
    /// Side by side in each named column.
    Bars,
    /// Lines, over a y axis that gives each power of ten the same room.
    LogLines,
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
    /// A target that changes, drawn as a dashed line.
    pub guide: Vec<(f64, f64)>,
    /// Values of x at which something happened.
    pub marks: Vec<f64>,
}

/// The look of each contender. Names of the user's own get those that the others leave.
pub(crate) fn looks(names: &[&str]) -> Vec<usize> {
    let known = |name: &&str| NAMES.iter().position(|known| known == name);
    let mut free = (0..).filter(|look| names.iter().all(|name| known(name) != Some(*look)));
    names.iter().map(|name| known(name).or_else(|| free.next()).unwrap_or(0)).collect()
}

/// Fewer points, with the lowest and the highest of each stretch, so that no peak is lost and no
/// oscillation is aliased.
pub(crate) fn envelope(points: Vec<(f64, f64)>) -> Vec<(f64, f64)> {
    if points.len() <= MAX_POINTS {
        return points;
    }
    let extremes = |stretch: &[(f64, f64)]| {
        let by_height = |left: &usize, right: &usize| stretch[*left].1.total_cmp(&stretch[*right].1);
        let low = (0..stretch.len()).min_by(by_height).unwrap_or(0);
        let high = (0..stretch.len()).max_by(by_height).unwrap_or(0);
        [stretch[low.min(high)], stretch[low.max(high)]]
    };
    points.chunks(2 * points.len() / MAX_POINTS).flat_map(extremes).collect()
}

/// Where each label starts, in rows that are at most `width` wide.
fn legend_places(series: &[Series], width: u32) -> Vec<(i32, i32)> {
    const MARGIN: i32 = 40;
    let (mut x, mut y) = (MARGIN, 9);
    let place = |series: &Series| {
        // No letter of the font is much wider than this.
        let needed = 34 + 9 * series.label.chars().count() as i32;
        if x > MARGIN && x + needed > width as i32 {
            (x, y) = (MARGIN, y + LEGEND_ROW as i32);
        }
        x += needed;
        (x - needed, y)
    };
    series.iter().filter(|_| series.len() > 1).map(place).collect()
}

fn extent(values: impl Iterator<Item = f64>, margin: f64) -> Range<f64> {
    let finite = values.filter(|value| value.is_finite());
    let (min, max) = finite.fold((f64::MAX, f64::MIN), |(min, max), value| (min.min(value), max.max(value)));
    let (min, max) = if min > max { (0.0, 1.0) } else { (min, max.max(min + 1e-3 * min.abs().max(1.0))) };
    let room = margin * (max - min);
    (if min == 0.0 { 0.0 } else { min - room })..max + room
}

/// The least value that a logarithmic axis shows.
const LOG_FLOOR: f64 = 0.1;

impl Chart<'_> {
    fn height_of(&self, y: f64) -> f64 {
        if self.style == Style::LogLines { (y / LOG_FLOOR).max(1.0).log10() } else { y }
    }

    pub fn svg(&self) -> Result<String> {
        let is_log = self.style == Style::LogLines;
        let is_lines = is_log || self.style == Style::Lines;
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x_range = match self.x_names.len() {
            0 => extent(points().map(|point| point.0), if is_lines { 0.0 } else { 0.05 }),
            count => -0.5..count as f64 - 0.5,
        };
        let y_range = extent(
            points()
                .chain(&self.guide)
                .map(|point| point.1)
                .chain(self.target)
                .chain(self.y_includes.iter().copied())
                .map(|y| self.height_of(y)),
            0.05,
        );
        let width: u32 = if self.is_wide { 1120 } else { 560 };
        let places = legend_places(&self.series, width);
        let legend_rows = places.last().map_or(0, |(_, y)| *y as u32 / LEGEND_ROW + 1);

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
            .build_cartesian_2d(x_range.clone(), y_range.clone())?;
        let x_text = |x: &f64| match self.x_names.get(x.round() as usize) {
            Some(name) if (x - x.round()).abs() < 1e-6 => name.clone(),
            _ if self.x_names.is_empty() => number(*x),
            _ => String::new(),
        };
        (chart.configure_mesh())
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .x_labels(8.max(self.x_names.len() + 1))
            .y_labels(if is_log { y_range.end as usize + 1 } else { 7 })
            .x_label_formatter(&x_text)
            .y_label_formatter(&|y| number(if is_log { LOG_FLOOR * 10_f64.powf(*y) } else { *y }))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .draw()?;

        for x in &self.marks {
            chart.draw_series(LineSeries::new([(*x, y_range.start), (*x, y_range.end)], BLACK.mix(0.35)))?;
        }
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
            let points = series.points.iter().map(|(x, y)| (x + shift, self.height_of(*y)));
            if is_lines || self.style == Style::MarkedLines {
                chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(1)))?;
            }
            if self.style == Style::Bars {
                let half = 0.27 / self.series.len() as f64;
                chart.draw_series(
                    points.map(|(x, y)| Rectangle::new([(x - half, 0.0), (x + half, y)], colour.filled())),
                )?;
            } else if !is_lines {
                chart.draw_series(points.map(|point| EmptyElement::at(point) + marker()))?;
            }
            if let Some(&place) = places.get(index) {
                legend.draw(
                    &(EmptyElement::at(place)
                        + marker()
                        + Text::new(series.label.clone(), (10, -6), (FONT, 16))),
                )?;
            }
        }
        let level = self.target.iter().flat_map(|target| [(x_range.start, *target), (x_range.end, *target)]);
        let dashes: Vec<(f64, f64)> =
            level.chain(self.guide.iter().copied()).map(|(x, y)| (x, self.height_of(y))).collect();
        if !dashes.is_empty() {
            chart.draw_series(DashedLineSeries::new(dashes, 6, 4, BLACK.mix(0.7).stroke_width(1)))?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contender_looks_the_same_in_any_company() {
        assert_eq!(looks(&["pie", "mine", "vs-adaptive"]), [looks(&["pie"])[0], 1, 0]);
    }

    #[test]
    fn thinning_keeps_both_sides_of_a_fast_oscillation() {
        let thinned = envelope((0..20_000).map(|x| (x.into(), (x % 4).into())).collect());
        assert!(thinned.len() <= MAX_POINTS && thinned.chunks(2).all(|pair| pair[0].1 + pair[1].1 == 3.0));
    }

    #[test]
    fn long_labels_get_room() {
        let series =
            [40, 40, 3].map(|letters| Series { label: "x".repeat(letters), look: 0, points: Vec::new() });
        assert_eq!(legend_places(&series, 560), [(40, 9), (40, 29), (434, 29)]);
    }
}
