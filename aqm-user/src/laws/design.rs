//! What a law tells of itself, for `tune`, `status` and the warnings of `attach`.

use crate::text::number;

#[derive(Clone, Debug, Default)]
pub struct Design {
    pub constants: Vec<(&'static str, f64)>,
    pub conditions: Vec<Condition>,
    pub notes: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Condition {
    pub statement: String,
    pub met: bool,
}

impl Design {
    pub fn of(constants: &[(&'static str, f64)]) -> Self {
        Self { constants: constants.into(), ..Self::default() }
    }

    /// Adds the condition `rule`, which compares `left` with `right`.
    #[must_use]
    pub fn requiring(mut self, rule: &str, left: f64, holds: fn(&f64, &f64) -> bool, right: f64) -> Self {
        let statement = format!("{rule} ({} against {})", number(left), number(right));
        self.conditions.push(Condition { statement, met: holds(&left, &right) });
        self
    }

    #[must_use]
    pub fn noting(mut self, note: String) -> Self {
        self.notes.push(note);
        self
    }
}
