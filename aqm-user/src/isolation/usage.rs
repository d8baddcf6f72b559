//! Who is filling the link: what `flows` and `top` show.

use super::{Isolator, flow::Flow};
use crate::units::Rate;
use aqm_common::accounts::Class;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::IpAddr};

/// The most hosts, and the most flows, that are listed.
const LISTED: usize = 50;

/// The heaviest first. `docs/isolation.md` describes the fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    pub hosts: Vec<HostUsage>,
    pub flows: Vec<FlowUsage>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HostUsage {
    pub host: String,
    pub flows: usize,
    pub rate_bps: f64,
    pub share: f64,
    pub marked: u64,
    pub dropped: u64,
    pub policed: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FlowUsage {
    pub flow: String,
    pub host: Option<String>,
    pub class: String,
    pub background: bool,
    pub rate_bps: f64,
    pub share: f64,
    pub fair_bps: f64,
    pub marked: u64,
    pub dropped: u64,
    pub policed: bool,
}

impl Isolator {
    fn judged(&self) -> impl Iterator<Item = &Flow> {
        self.flows.iter().flatten().map(Box::as_ref).filter(|flow| flow.class != Class::New)
    }

    /// The number of flows that are light, heavy and policed.
    pub fn census(&self) -> [usize; 3] {
        self.judged().fold([0; 3], |mut counts, flow| {
            counts[usize::from(flow.is_heavy()) + usize::from(flow.class == Class::Policed)] += 1;
            counts
        })
    }

    pub fn usage(&self, capacity: Rate) -> Usage {
        let mut hosts: BTreeMap<IpAddr, HostUsage> = BTreeMap::new();
        for (address, flow) in self.judged().filter_map(|flow| Some((flow.host?, flow))) {
            let host = hosts
                .entry(address)
                .or_insert_with(|| HostUsage { host: address.to_string(), ..HostUsage::default() });
            host.flows += 1;
            host.rate_bps += flow.listed.0;
            host.share = host.rate_bps / capacity.0;
            (host.marked, host.dropped) = (host.marked + flow.marked, host.dropped + flow.dropped);
            host.policed |= flow.class == Class::Policed;
        }
        let mut hosts: Vec<HostUsage> = hosts.into_values().collect();
        hosts.sort_by(|left, right| right.rate_bps.total_cmp(&left.rate_bps));
        hosts.truncate(LISTED);
        let mut flows: Vec<&Flow> =
            self.judged().chain(self.crowds.iter().filter(|crowd| crowd.listed.0 >= 1e3)).collect();
        flows.sort_by(|left, right| right.listed.0.total_cmp(&left.listed.0));
        Usage { hosts, flows: flows.into_iter().take(LISTED).map(|flow| describe(flow, capacity)).collect() }
    }
}

fn describe(flow: &Flow, capacity: Rate) -> FlowUsage {
    let unnamed = match (flow.is_crowd, flow.is_named()) {
        (true, _) => "many short flows",
        (_, true) => "not IP",
        _ => "not named yet",
    };
    FlowUsage {
        flow: flow.endpoints.map_or(unnamed.into(), |endpoints| endpoints.to_string()),
        host: flow.host.map(|host| host.to_string()),
        class: if flow.is_heavy() { "heavy" } else { "light" }.into(),
        background: flow.is_background,
        rate_bps: flow.listed.0,
        share: flow.listed.0 / capacity.0,
        fair_bps: flow.share.0,
        marked: flow.marked,
        dropped: flow.dropped,
        policed: flow.class == Class::Policed,
    }
}
