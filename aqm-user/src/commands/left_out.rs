//! What stands in for the commands that a build leaves out.
#![allow(dead_code, reason = "each feature that is off uses its own part")]

use anyhow::{Result, bail};

fn refuse() -> Result<()> {
    bail!("this command was left out of the build for routers; run it on a computer with the full aqm-user")
}

pub mod whole {
    #[derive(clap::Args)]
    #[command(about = "Left out of this build", after_help = "")]
    pub struct Arguments {
        #[arg(hide = true, allow_hyphen_values = true)]
        words: Vec<std::ffi::OsString>,
    }

    pub fn run<T>(_out: T, _: Arguments) -> super::Result<()> {
        super::refuse()
    }
}

pub mod demo {
    pub fn run<T>(_out: T) -> super::Result<()> {
        super::refuse()
    }
}

pub mod manuals {
    pub fn write(_share: &std::path::Path) -> super::Result<()> {
        super::refuse()
    }
}
