//! The constants of a law that the user gave with `--set`.

use super::Scheme;
use crate::{bad_usage, error::choices};
use anyhow::Result;

/// No constant is larger, which keeps every law's arithmetic finite.
const LARGEST: f64 = 1e9;
const SMALLEST: f64 = 1e-30;

pub struct Key {
    pub name: &'static str,
    pub domain: Domain,
    pub default: &'static str,
    pub help: &'static str,
}

impl Key {
    pub const fn new(name: &'static str, domain: Domain, default: &'static str, help: &'static str) -> Self {
        Self { name, domain, default, help }
    }
}

#[derive(Clone, Copy)]
pub enum Domain {
    Any,
    NotNegative,
    Positive,
    /// Above 0, up to 1.
    Fraction,
    AboveOne,
    /// Stored as 1 or 0.
    Switch,
    /// Stored as the word's position.
    Words(&'static [&'static str]),
}

impl Domain {
    fn parse(self, text: &str) -> Option<f64> {
        let within = |min: f64, max: f64| text.parse().ok().filter(|value| (min..=max).contains(value));
        match self {
            Self::Any => within(-LARGEST, LARGEST),
            Self::NotNegative => within(0.0, LARGEST),
            Self::Positive => within(SMALLEST, LARGEST),
            Self::Fraction => within(SMALLEST, 1.0),
            Self::AboveOne => within(1f64.next_up(), LARGEST),
            Self::Switch => match text {
                "true" | "on" | "yes" | "1" => Some(1.0),
                "false" | "off" | "no" | "0" => Some(0.0),
                _ => None,
            },
            Self::Words(words) => words.iter().position(|word| *word == text).map(|index| index as f64),
        }
    }

    fn description(self) -> String {
        match self {
            Self::Any => "a number from -1e9 to 1e9".into(),
            Self::NotNegative => "a number from 0 to 1e9".into(),
            Self::Positive => "a number above 0, up to 1e9".into(),
            Self::Fraction => "a number above 0, up to 1".into(),
            Self::AboveOne => "a number above 1, up to 1e9".into(),
            Self::Switch => "true or false".into(),
            Self::Words(words) => words.join(" or "),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Constants(Vec<(&'static str, f64)>);

impl Constants {
    pub fn parse(scheme: &Scheme, assignments: &[String]) -> Result<Self> {
        let mut constants = Self::default();
        for assignment in assignments {
            let Some((name, text)) = assignment.split_once('=') else {
                bad_usage!("`--set {assignment}` has no value; write --set KEY=VALUE");
            };
            let Some(key) = scheme.keys.iter().find(|key| key.name == name.trim()) else {
                let valid = choices(name, scheme.keys.iter().map(|key| key.name));
                bad_usage!("scheme {} has no key `{name}`; {valid}", scheme.name);
            };
            let Some(value) = key.domain.parse(text.trim()) else {
                bad_usage!("`{text}` is no value for {name}; give {}", key.domain.description());
            };
            constants.0.push((key.name, value));
        }
        Ok(constants)
    }

    pub fn get(&self, name: &str) -> Option<f64> {
        self.0.iter().rfind(|(key, _)| *key == name).map(|(_, value)| *value)
    }

    pub fn or(&self, name: &str, derived: f64) -> f64 {
        self.get(name).unwrap_or(derived)
    }
}
