//! The places on an interface where the program can run.

use crate::bad_usage;
use anyhow::Result;
use aya::programs::TcAttachType;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hook {
    #[default]
    Egress,
    Ingress,
    Xdp,
}

impl Hook {
    pub const ALL: [Self; 3] = [Self::Egress, Self::Ingress, Self::Xdp];

    /// Arriving packets wait in no queue of ours, so only `--rate` can say how fast they may come.
    pub fn require_rate<T>(self, rate: Option<T>) -> Result<T> {
        match rate {
            Some(rate) => Ok(rate),
            None => bad_usage!("--hook {self} needs --rate: give about 95 % of the download's speed"),
        }
    }

    /// The direction as users name it, for an interface that faces the internet.
    pub(crate) fn towards(self) -> &'static str {
        if self == Self::Egress { "up" } else { "down" }
    }

    pub(super) fn direction(self) -> TcAttachType {
        if self == Self::Egress { TcAttachType::Egress } else { TcAttachType::Ingress }
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(["egress", "ingress", "xdp"][*self as usize])
    }
}
