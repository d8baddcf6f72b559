//! A home line: LAN hosts, a router, a modem with a bloated queue each way, and servers beyond.
//!
//! Each group has a server of its own. As in a chain, its ACKs take the whole round trip.

use super::{
    delay_line::DelayLine,
    qdiscs,
    wiring::{
        End, Ends, FAR_SIDE, IN, LAN, OUT, ask_for_ecn, cable, host, mtu, node_address, sender_address,
        server_address,
    },
};
use crate::lab::{
    machine::namespace::Namespace,
    scenario::{Direction, Modem, Scenario},
};
use anyhow::{Context, Result, ensure};
use std::net::Ipv4Addr;

pub(super) const ROUTER: usize = 0;
pub(super) const MODEM: usize = 1;
pub(super) const INTERNET: usize = 2;
const WAN_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 1);

pub(super) fn nodes(scenario: &Scenario, modem: &Modem) -> Result<Vec<Namespace>> {
    let ends = [WAN_ADDRESS, node_address(MODEM), node_address(INTERNET)].map(host);
    let nodes: Vec<Namespace> = ends.into_iter().map(|end| Ok(end?.namespace)).collect::<Result<_>>()?;
    for pair in nodes.windows(2) {
        cable(scenario, (&pair[0], OUT), (&pair[1], IN), FAR_SIDE, Some(LAN))?;
    }
    if modem.limits_pings {
        nodes[INTERNET].configure(&[("ipv4/icmp_ratemask", "1"), ("ipv4/icmp_ratelimit", "1000")])?;
    }
    if modem.nat {
        let rules = format!(
            "table ip nat {{ chain leaving {{ type nat hook postrouting priority 100; oifname {OUT} masquerade; }}; }}"
        );
        let output =
            nodes[ROUTER].command("nft").arg(rules).output().context("NAT needs `nft`; install nftables")?;
        ensure!(
            output.status.success(),
            "cannot set up NAT: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        nodes[ROUTER].batch("ip", &format!("address add {WAN_ADDRESS} dev {OUT}"))?;
    }
    Ok(nodes)
}

pub(super) fn lan_host(scenario: &Scenario, nodes: &[Namespace], group: usize) -> Result<End> {
    let number = scenario.host_of(group);
    let lan = host(sender_address(usize::from(number) - 1))?;
    let back = lan.address.to_string();
    cable(
        scenario,
        (&lan.namespace, OUT),
        (&nodes[ROUTER], &format!("host{number}")),
        FAR_SIDE,
        Some(&back),
    )?;
    Ok(lan)
}

pub(super) fn connect(
    scenario: &Scenario,
    modem: &Modem,
    nodes: &[Namespace],
    index: usize,
    lan: End,
) -> Result<(Ends, DelayLine)> {
    let (group, far) = (&scenario.groups[index], host(server_address(index))?);
    let (name, address) = (format!("server{index}"), far.address.to_string());
    let inwards = ((&nodes[INTERNET], name.as_str()), (&far.namespace, IN), address.as_str());
    let outwards = ((&far.namespace, OUT), (&nodes[MODEM], name.as_str()), LAN);
    let (data, acks) =
        if group.direction == Direction::Up { (inwards, outwards) } else { (outwards, inwards) };
    cable(scenario, data.0, data.1, data.2, None)?;
    if let Some(rate) = group.far_rate {
        qdiscs::bloated(scenario, modem, data.0, rate)?;
    }
    let line = DelayLine::start(acks.0, acks.1, group.rtt.duration())?;
    line.set_forging(group.forges);
    line.set_jitter(modem.jitter.duration());
    let (namespace, entrance) = acks.0;
    namespace.batch(
        "ip",
        &format!("link set {entrance} mtu {}\nroute add {} dev {entrance}", mtu(scenario), acks.2),
    )?;
    let ends = Ends { lan, far };
    group.ecn.then(|| ask_for_ecn(&ends)).transpose()?;
    Ok((ends, line))
}
