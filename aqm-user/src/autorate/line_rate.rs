//! A rate as users give it: a number, `auto`, or `auto:MIN..MAX`.

use crate::units::Rate;
use clap::{ArgMatches, Args, Command, FromArgMatches};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// Between which a rate is sought.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    pub min: Rate,
    pub max: Rate,
}

impl Bounds {
    pub const WIDEST: Self = Self { min: Rate(200e3), max: Rate(10e9) };

    pub fn clamp(self, rate: Rate) -> Rate {
        Rate(rate.0.min(self.max.0).max(self.min.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LineRate {
    Fixed(Rate),
    Auto(Bounds),
}

impl LineRate {
    /// Until the line shows a queue, `auto` holds nothing back.
    pub fn at_first(self) -> Rate {
        match self {
            Self::Fixed(rate) => rate,
            Self::Auto(bounds) => bounds.max,
        }
    }

    pub fn bounds(self) -> Option<Bounds> {
        match self {
            Self::Fixed(_) => None,
            Self::Auto(bounds) => Some(bounds),
        }
    }
}

impl FromStr for LineRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let Some(rest) = lower.strip_prefix("auto") else { return text.parse().map(Self::Fixed) };
        if rest.is_empty() {
            return Ok(Self::Auto(Bounds::WIDEST));
        }
        let (min, max) = (rest.strip_prefix(':').and_then(|range| range.split_once("..")))
            .ok_or_else(|| format!("`{text}` is not a rate; write auto, or auto:5mbit..80mbit"))?;
        let bounds = Bounds { min: min.parse()?, max: max.parse()? };
        if bounds.min > bounds.max {
            return Err(format!("the range in `{text}` runs backwards; write auto:{max}..{min}"));
        }
        Ok(Self::Auto(bounds))
    }
}

impl fmt::Display for LineRate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(rate) => rate.fmt(formatter),
            Self::Auto(Bounds::WIDEST) => formatter.write_str("auto"),
            Self::Auto(Bounds { min, max }) => write!(formatter, "auto:{min}..{max}"),
        }
    }
}

crate::serde_as_text!(LineRate);

/// The bounds, if `--rate` is `auto`. It adds no flag of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AutoRate(pub Option<Bounds>);

impl AutoRate {
    pub fn is_off(&self) -> bool {
        self.0.is_none()
    }
}

impl FromArgMatches for AutoRate {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let text = matches.get_raw("rate").and_then(|mut values| values.next_back()?.to_str());
        Ok(Self(text.and_then(|text| text.parse::<LineRate>().ok()?.bounds())))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|newer| *self = newer)
    }
}

impl Args for AutoRate {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
}
