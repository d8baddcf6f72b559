//! The router's way to the modem: plain Ethernet, a VLAN, or a tunnel to the provider.

use super::wiring::{FAR_SIDE, IN, INTERNET, LAN, MODEM, OUT, ROUTER, TO_LINE, WAN_ADDRESS, cable};
use crate::lab::{
    machine::namespace::Namespace,
    scenario::{Scenario, Wan},
};
use anyhow::{Context, Result};

const PROVIDER: &str = "198.19.2.2";
const PORT: &str = "port";
const PRIORITY: u8 = 3;

pub(super) fn connect(scenario: &Scenario, wan: Wan, nodes: &[Namespace]) -> Result<()> {
    let (router, modem) = (&nodes[ROUTER], &nodes[MODEM]);
    let remedy = || "this kernel cannot make that kind of WAN; use `cargo xtask vm`";
    if wan == Wan::Vlan {
        cable(scenario, (router, PORT), (modem, PORT), FAR_SIDE, Some(LAN))?;
        for (node, name, route) in [(router, OUT, FAR_SIDE), (modem, IN, LAN)] {
            let add = format!(
                "link add link {PORT} name {name} up arp off type vlan id 7 egress-qos-map 0:{PRIORITY}"
            );
            node.batch("ip", &format!("{add}\nroute replace {route} dev {name}")).with_context(remedy)?;
        }
        let chain = format!(
            "type filter hook ingress device {PORT} priority 0; counter; vlan pcp {PRIORITY} counter"
        );
        return modem.nft(&format!("table netdev frames {{ chain arriving {{ {chain}; }}; }}")).map(drop);
    }
    cable(scenario, (router, OUT), (modem, IN), FAR_SIDE, Some(LAN))?;
    if wan == Wan::Ethernet {
        return Ok(());
    }
    let (kind, own) = (if wan == Wan::Gre { "gre" } else { "ipip" }, WAN_ADDRESS.to_string());
    for (node, local, remote, device, route) in
        [(router, own.as_str(), PROVIDER, OUT, FAR_SIDE), (&nodes[INTERNET], PROVIDER, &own, TO_LINE, LAN)]
    {
        let lines = format!(
            "address replace {local} dev lo\nroute add {remote} dev {device}\n\
             link add tunnel0 up type {kind} local {local} remote {remote}\nroute replace {route} dev tunnel0"
        );
        node.batch("ip", &lines).with_context(remedy)?;
    }
    Ok(())
}

/// The share of a VLAN's frames that have reached the modem with their priority.
pub(super) fn priority_kept(nodes: &[Namespace]) -> Result<Option<f64>> {
    let listing = nodes[MODEM].nft("list table netdev frames")?;
    let mut counts = listing.split("packets ").filter_map(|rest| rest.split(' ').next()?.parse::<f64>().ok());
    Ok(counts.next().zip(counts.next()).map(|(all, kept)| kept / all.max(1.0)))
}
