//! Who is filling the link: what `flows` and `top` show.

use super::{Isolator, flow::Flow};
use crate::units::Rate;
use aqm_common::plan::{Class, QueueNumber};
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
    #[serde(default)]
    pub realtime: bool,
    pub rate_bps: f64,
    pub share: f64,
    pub fair_bps: f64,
    pub marked: u64,
    pub dropped: u64,
    pub policed: bool,
}

/// Numbers of flows. The real-time ones are among the light.
#[derive(Clone, Copy, Default)]
pub struct Census {
    pub light: usize,
    pub realtime: usize,
    pub heavy: usize,
    pub policed: usize,
}

impl Isolator {
    fn judged(&self) -> impl Iterator<Item = &Flow> {
        self.flows.iter().flatten().map(Box::as_ref).filter(|flow| flow.class != Class::New)
    }

    pub fn census(&self) -> Census {
        let count = |holds: fn(&Flow) -> bool| self.judged().filter(|flow| holds(flow)).count();
        Census {
            light: count(|flow| !flow.is_heavy()),
            realtime: count(|flow| flow.class == Class::Realtime),
            heavy: count(|flow| flow.is_heavy() && !flow.is_policed()),
            policed: count(Flow::is_policed),
        }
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
        let mut flows: Vec<&Flow> = self.judged().collect();
        flows.sort_by(|left, right| right.listed.0.total_cmp(&left.listed.0));
        Usage { hosts, flows: flows.into_iter().take(LISTED).map(|flow| describe(flow, capacity)).collect() }
    }
}

fn describe(flow: &Flow, capacity: Rate) -> FlowUsage {
    FlowUsage {
        flow: flow.endpoints.map_or("not IP".into(), |endpoints| endpoints.to_string()),
        host: flow.host.map(|host| host.to_string()),
        class: if flow.is_heavy() { "heavy" } else { "light" }.into(),
        background: flow.queue == QueueNumber::BACKGROUND,
        realtime: flow.class == Class::Realtime,
        rate_bps: flow.listed.0,
        share: flow.listed.0 / capacity.0,
        fair_bps: flow.share.0,
        marked: flow.marked,
        dropped: flow.dropped,
        policed: flow.class == Class::Policed,
    }
}
