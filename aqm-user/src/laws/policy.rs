//! What a law asks of the packet path until its next step, in floating point and in packets.

use crate::units::{PacketRate, Packets, Seconds};

#[derive(Clone, Debug)]
pub struct Policy {
    pub shape: Shape,
    pub spread: Spread,
    pub may_mark: bool,
    /// Signals that have to be drops are thinned to this probability.
    pub max_drop: f64,
    pub ceiling: Option<Ceiling>,
    /// If set, the shape is read at the backlog of a virtual queue that drains at this rate.
    pub virtual_capacity: Option<PacketRate>,
}

impl From<Shape> for Policy {
    fn from(shape: Shape) -> Self {
        Self {
            shape,
            spread: Spread::Random,
            may_mark: true,
            max_drop: 1.0,
            ceiling: None,
            virtual_capacity: None,
        }
    }
}

/// How signals are spread over packets; see [`aqm_common::spacing::Spacing`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spread {
    Random,
    Counted,
    /// The level of recent signals fades with this time constant.
    Sliding(Seconds),
}

/// Drops whatever the ECN field says: none at `start`, all from `end`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ceiling {
    pub start: Packets,
    pub end: Packets,
}

impl Ceiling {
    pub fn lowest(ceilings: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        ceilings.into_iter().flatten().min_by(|left, right| left.start.0.total_cmp(&right.start.0))
    }
}

/// p = sat(`p` + `slope`·(q − `q`)).
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub q: f64,
    pub p: f64,
    pub slope: f64,
}

impl Line {
    pub fn flat(p: f64) -> Self {
        Self { q: 0.0, p, slope: 0.0 }
    }

    pub fn through(queue: Packets, p: f64, slope: f64) -> Self {
        Self { q: queue.0, p, slope }
    }

    pub fn at(self, queue: Packets) -> f64 {
        (self.p + self.slope * (queue.0 - self.q)).clamp(0.0, 1.0)
    }
}

/// Where a piece of a shape starts.
#[derive(Clone, Copy, Debug)]
pub enum Bound {
    From(Packets),
    Above(Packets),
}

/// The probability as a function of the backlog: up to three lines, in rising order.
#[derive(Clone, Debug)]
pub struct Shape(pub Vec<(Bound, Line)>);

impl Shape {
    pub fn line(line: Line) -> Self {
        Self(vec![(Bound::From(Packets(0.0)), line)])
    }

    pub fn flat(p: f64) -> Self {
        Self::line(Line::flat(p))
    }

    /// 0 below `threshold`, and 1 from it on.
    pub fn step(threshold: Packets) -> Self {
        Self::flat(0.0).then(Bound::From(threshold), Line::flat(1.0))
    }

    #[must_use]
    pub fn then(mut self, start: Bound, line: Line) -> Self {
        self.0.push((start, line));
        self
    }

    pub fn at(&self, queue: Packets) -> f64 {
        let has_begun = |start: Bound| match start {
            Bound::From(start) => queue >= start,
            Bound::Above(start) => queue > start,
        };
        self.0.iter().rfind(|(start, _)| has_begun(*start)).map_or(0.0, |(_, line)| line.at(queue))
    }
}
