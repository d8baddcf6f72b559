//! `flows`.

use super::{Which, output};
use crate::{
    daemon::{
        client::Daemon,
        protocol::{FlowUsage, HostUsage, Status, Usage},
    },
    kernel::Hook,
    lab::results::Table,
};
use anyhow::{Context, Result};
use serde::Serialize;
use std::{io::Write, time::Duration};

/// The rows of each table that people are shown.
const SHOWN: usize = 15;
/// A daemon that does not isolate starts to count flows when it is first asked.
const ATTEMPTS: usize = 30;
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(100);

#[derive(Serialize)]
struct OnHook<T> {
    hook: Hook,
    direction: &'static str,
    #[serde(flatten)]
    usage: T,
}

/// The hosts and flows of all directions, the heaviest first.
#[derive(Default, Serialize)]
pub struct Listing {
    interface: String,
    hosts: Vec<OnHook<HostUsage>>,
    flows: Vec<OnHook<FlowUsage>>,
}

fn megabits(bits: f64) -> String {
    format!("{:.2}", bits / 1e6)
}

fn percent(share: f64) -> String {
    format!("{:.0} %", 100.0 * share)
}

impl Listing {
    pub fn add(&mut self, status: &Status, Usage { hosts, flows, .. }: Usage) {
        let (hook, direction) = (status.hook, status.towards());
        self.hosts.extend(hosts.into_iter().map(|usage| OnHook { hook, direction, usage }));
        self.flows.extend(flows.into_iter().map(|usage| OnHook { hook, direction, usage }));
        self.hosts.sort_by(|left, right| right.usage.share.total_cmp(&left.usage.share));
        self.flows.sort_by(|left, right| right.usage.share.total_cmp(&left.usage.share));
    }

    pub fn host_table(&self, most: usize) -> Table {
        let row = |OnHook { direction, usage, .. }: &OnHook<HostUsage>| {
            let HostUsage { host, flows, rate_bps, share, marked, dropped, policed, .. } = usage;
            let state = if *policed { "policed" } else { "" }.into();
            let name = format!("{host} ({flows} flows)");
            vec![
                direction.to_string(),
                state,
                megabits(*rate_bps),
                percent(*share),
                (marked + dropped).to_string(),
                name,
            ]
        };
        std::iter::once(heading("host")).chain(self.hosts.iter().take(most).map(row)).collect()
    }

    pub fn flow_table(&self, most: usize) -> Table {
        let row = |OnHook { direction, usage, .. }: &OnHook<FlowUsage>| {
            let FlowUsage { flow, host, class, rate_bps, share, marked, dropped, .. } = usage;
            let state = match (usage.policed, usage.background) {
                (true, _) => "policed",
                (_, true) => "yields",
                _ if usage.realtime => "realtime",
                _ => class,
            };
            // Behind NAT, the host is not one of the flow's addresses.
            let hidden = host
                .as_ref()
                .filter(|host| !flow.contains(&format!("{host}:")) && !flow.contains(&format!("{host}]")));
            let name = hidden.map_or(flow.clone(), |host| format!("{flow} of {host}"));
            vec![
                direction.to_string(),
                state.into(),
                megabits(*rate_bps),
                percent(*share),
                (marked + dropped).to_string(),
                name,
            ]
        };
        std::iter::once(heading("flow")).chain(self.flows.iter().take(most).map(row)).collect()
    }
}

/// The name comes last, so that a narrow terminal cuts off nothing else.
fn heading(subject: &str) -> Vec<String> {
    ["way", "state", "Mbit/s", "share", "signals", subject].map(Into::into).into()
}

fn patiently(daemon: &Daemon) -> Result<Usage> {
    let attempt = |_| {
        daemon.flows().transpose().or_else(|| {
            std::thread::sleep(BETWEEN_ATTEMPTS);
            None
        })
    };
    (0..ATTEMPTS).find_map(attempt).context("the daemon counts no flows now; `aqm-user status` says why")?
}

pub fn run(out: &mut impl Write, which: &Which, json: bool) -> Result<()> {
    let mut listing = Listing { interface: which.interface.to_string(), ..Listing::default() };
    for (_, daemon) in which.daemons()? {
        listing.add(&daemon.status()?, patiently(&daemon)?);
    }
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&listing)?)?);
    }
    if listing.flows.is_empty() {
        return Ok(writeln!(out, "no lasting flow is crossing {}", listing.interface)?);
    }
    let is_text = |column: usize| !(2..5).contains(&column);
    let [hosts, flows] = [listing.host_table(SHOWN), listing.flow_table(SHOWN)]
        .map(|table| output::aligned(&table, is_text).join("\n"));
    Ok(writeln!(out, "{hosts}\n\n{flows}")?)
}
