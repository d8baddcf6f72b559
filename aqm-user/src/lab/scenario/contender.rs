//! Who manages the queue in a run: one of our schemes under the real daemon, or a kernel qdisc.

use super::{Link, Scenario};
use crate::{config::Options, error::choices, laws::SCHEMES, tuning::parse_flags, units::Seconds};
use anyhow::{Result, ensure};
use serde::Deserialize;

/// Plain `red` is our scheme of that name.
pub const QDISCS: [&str; 7] = ["pfifo", "pie", "codel", "fq_codel", "cake", "kernel-red", "dualpi2"];

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Contender {
    /// A scheme or a qdisc, unless `flags` or `qdisc` says which.
    pub name: String,
    /// For `aqm-user attach`.
    #[serde(default)]
    pub flags: String,
    /// For `tc qdisc add`.
    pub qdisc: Option<String>,
    /// When the daemon attaches.
    #[serde(default)]
    pub start: Seconds,
}

impl Contender {
    pub fn is_ours(&self) -> bool {
        self.qdisc.is_none() && !QDISCS.contains(&self.name.as_str())
    }

    /// The flags for `attach`, with what the scenario and the name imply.
    pub(crate) fn options(&self, scenario: &Scenario) -> Result<(Options, Vec<String>)> {
        let mut flags: Vec<String> = self.flags.split_whitespace().map(Into::into).collect();
        let given: Options = parse_flags(&flags)?;
        if given.tuning.scheme.is_none() {
            let names = || SCHEMES.iter().map(|scheme| scheme.name);
            let remedy = || choices(&self.name, names().chain(QDISCS));
            ensure!(names().any(|name| name == self.name), "unknown contender `{}`; {}", self.name, remedy());
            flags.push(format!("--scheme={}", self.name));
        }
        if given.tuning.target.is_none() {
            flags.push(format!("--target={}", scenario.target));
        }
        Ok((parse_flags(&flags)?, flags))
    }

    pub fn check(&self, scenario: &Scenario) -> Result<()> {
        ensure!(
            (1..=40).contains(&self.name.chars().count()) && !self.name.contains(char::is_control),
            "a name has 1 to 40 printable characters"
        );
        if !self.is_ours() {
            ensure!(
                self.flags.is_empty(),
                "`flags` is for our schemes; a qdisc takes its options in `qdisc`"
            );
            // A second line would be a second command to tc.
            let is_plain = |letter: char| letter.is_ascii_alphanumeric() || " ._-".contains(letter);
            ensure!(
                self.qdisc.iter().all(|text| !text.trim().is_empty() && text.chars().all(is_plain)),
                "`qdisc` takes a kind and its options, like \"pie limit 1000 ecn\""
            );
            return Ok(());
        }
        let (options, _) = self.options(scenario)?;
        ensure!(
            options == Options { hook: options.hook, tuning: options.tuning.clone(), ..Options::default() },
            "`flags` takes tuning flags and --hook only"
        );
        crate::daemon::check(&options)
    }

    /// The qdisc below a link's shaper, in the words of `tc`.
    pub fn qdisc(&self, scenario: &Scenario, link: &Link) -> String {
        if let Some(qdisc) = &self.qdisc {
            return qdisc.clone();
        }
        let (limit, size) = (link.buffer, f64::from(scenario.packet_size));
        let micros = (scenario.target_delay(link.rate).0 * 1e6).round();
        // RFC 8289 keeps the target at 5 to 10 % of the interval.
        let interval = (10.0 * micros).max(100_000.0);
        let target = scenario.target.packets(scenario.capacity(link.rate)).0;
        match self.name.as_str() {
            "pie" => format!("pie limit {limit} target {micros}us tupdate 15ms ecn"),
            "codel" | "fq_codel" => {
                format!("{} limit {limit} target {micros}us interval {interval}us ecn", self.name)
            }
            "cake" => format!("cake unlimited besteffort flows rtt {}us", 20.0 * micros),
            "kernel-red" => format!(
                "red limit {:.0} min {:.0} max {:.0} avpkt {size} burst {:.0} probability 0.1 bandwidth {}bit ecn",
                f64::from(limit) * size,
                target / 2.0 * size,
                target * 1.5 * size,
                target + 2.0,
                link.rate.0
            ),
            "dualpi2" => "dualpi2".into(),
            _ => format!("pfifo limit {limit}"),
        }
    }
}
