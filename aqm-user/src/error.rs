//! Errors that are the user's to fix on the command line. They exit with 2; all others with 1.

use std::fmt;

#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Returns a [`Usage`] error, as `anyhow::bail!` returns any other.
#[macro_export]
macro_rules! bad_usage {
    ($($message:tt)*) => {
        return Err($crate::error::Usage(format!($($message)*)).into())
    };
}

/// The remedy for an unknown name: the closest valid one, if any is close, and all of them.
pub fn choices<'a>(given: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let valid: Vec<&str> = valid.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&given.to_lowercase(), name);
    let closest = valid.iter().max_by(|left, right| likeness(left).total_cmp(&likeness(right)));
    match closest.filter(|name| likeness(name) > 0.8) {
        Some(name) => format!("did you mean `{name}`? Choose from: {}", valid.join(", ")),
        None => format!("choose from: {}", valid.join(", ")),
    }
}
