//! Builds for routers: the static binary, its packages, and a guest to try them in.

pub mod cross;
mod foreign;
pub mod guest;
mod kernel;
pub mod packages;

/// A kind of processor.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Target {
    #[value(alias = "arm64")]
    Aarch64,
    #[value(name = "x86-64", aliases = ["x86_64", "amd64"])]
    X86_64,
    /// Only for measurements; see docs/router.md
    #[value(hide = true)]
    Armv7,
}

/// What each tool calls a target.
struct Names {
    machine: &'static str,
    debian: &'static str,
    rust: &'static str,
    gnu: &'static str,
    musl: &'static str,
}

impl Target {
    fn names(self) -> Names {
        let [machine, debian, rust, gnu, musl] = match self {
            Self::Aarch64 => {
                ["aarch64", "arm64", "aarch64-unknown-linux-musl", "aarch64-linux-gnu", "aarch64-linux-musl"]
            }
            Self::X86_64 => {
                ["x86_64", "amd64", "x86_64-unknown-linux-musl", "x86_64-linux-gnu", "x86_64-linux-musl"]
            }
            Self::Armv7 => [
                "armv7l",
                "armhf",
                "armv7-unknown-linux-musleabihf",
                "arm-linux-gnueabihf",
                "arm-linux-musleabihf",
            ],
        };
        Names { machine, debian, rust, gnu, musl }
    }
}
