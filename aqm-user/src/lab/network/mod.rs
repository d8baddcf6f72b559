//! The namespaces of one run.
//!
//! Links form a chain: link i leads from `out` in node i to `in` in node i + 1. Each group of flows
//! has a sender of its own, wired to the node where it enters; its receiver is the node where it
//! leaves. Its ACKs return through a delay line that holds them for the whole round trip, which gives
//! the same feedback loop as a delay each way, for a third of the relayed packets.

pub mod delay_line;

use super::{
    machine::namespace::Namespace,
    scenario::{Group, Scenario, Setup},
};
use crate::units::Rate;
use anyhow::Result;
use delay_line::DelayLine;
use std::{collections::HashMap, fs, net::Ipv4Addr};

pub const OUT: &str = "out";
pub const IN: &str = "in";
/// With ARP off a frame is addressed to its sender's own address, so all ends share one.
const VETH_OPTIONS: &str = "address 02:00:00:00:00:01 arp off";

/// From the range that RFC 2544 sets aside for benchmarks.
pub fn sender_address(group: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, 0, group as u8 + 1)
}

pub fn node_address(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 19, 0, node as u8 + 1)
}

pub struct Network {
    pub nodes: Vec<Namespace>,
    /// One for each group.
    pub senders: Vec<Namespace>,
    pub delay_lines: Vec<DelayLine>,
}

fn host() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    namespace.configure(&[
        ("ipv4/ip_forward", "1"),
        // ACKs come back another way than the data went.
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/default/rp_filter", "0"),
        ("ipv4/tcp_no_metrics_save", "1"),
        ("ipv4/tcp_rmem", "4096 131072 67108864"),
        ("ipv4/tcp_wmem", "4096 16384 67108864"),
        ("ipv4/tcp_ecn", "2"),
    ])?;
    // Its chatter would count as traffic. A kernel without IPv6 has none.
    let _ = namespace.configure(&[("ipv6/conf/default/disable_ipv6", "1")]);
    Ok(namespace)
}

impl Network {
    pub fn build(setup: &Setup) -> Result<Self> {
        let scenario = &setup.scenario;
        let nodes: Vec<Namespace> = (0..=scenario.links.len()).map(|_| host()).collect::<Result<_>>()?;
        let mtu = (scenario.packet_size - 14).max(1500);
        let segments = if scenario.offloads { "" } else { "gso_max_segs 1" };
        let options = format!("{VETH_OPTIONS} mtu {mtu} {segments}");
        let veth = |near: &str, far: &str, there: &Namespace| {
            format!(
                "link add {near} up {options} type veth peer name {far} {options} netns {}\n",
                there.path()
            )
        };
        for (index, node) in nodes.iter().enumerate() {
            let mut lines = format!("link set lo up\naddress add {} dev lo\n", node_address(index));
            if index > 0 {
                lines += &format!("link set {IN} up\n");
            }
            if let Some(next) = nodes.get(index + 1) {
                lines += &format!("{}route add 198.19.0.0/24 dev {OUT}\n", veth(OUT, IN, next));
            }
            node.batch("ip", &lines)?;
        }

        let mut network = Self { nodes, senders: Vec::new(), delay_lines: Vec::new() };
        for (index, group) in scenario.groups.iter().enumerate() {
            let (entry, exit) = (&network.nodes[group.entry()], &network.nodes[group.exit(scenario)]);
            let (address, device) = (sender_address(index), format!("group{index}"));
            let sender = if group.local { entry.clone() } else { host()? };
            let (ack_in, ack_out) = (format!("from-line{index}"), format!("to-line{index}"));
            network.delay_lines.push(DelayLine::start(
                (exit, &ack_out),
                (&sender, &ack_in),
                group.rtt.duration(),
            )?);
            let mut lines = format!("link set lo up\naddress add {address} dev lo\n");
            if !group.local {
                lines += &format!("{}route add 198.19.0.0/24 dev {OUT}\n", veth(OUT, &device, entry));
            }
            sender.batch("ip", &lines)?;
            sender.configure(&[("ipv4/tcp_ecn", if group.ecn { "1" } else { "0" })])?;
            if !group.local {
                entry.batch("ip", &format!("link set {device} up"))?;
            }
            exit.batch("ip", &format!("link set {ack_out} mtu {mtu}\nroute add {address} dev {ack_out}"))?;
            network.senders.push(sender);
        }
        for (link, node) in scenario.links.iter().zip(&network.nodes) {
            let inner = setup.contender.qdisc(scenario, link);
            let shaper = shaper_line("add", scenario, link.rate, "limit 1000000");
            node.batch("tc", &format!("{shaper}\nqdisc add dev {OUT} parent 1:1 handle 10: {inner}"))?;
        }
        Ok(network)
    }

    pub fn set_rate(&self, scenario: &Scenario, rate: Rate) -> Result<()> {
        // The bucket passes its limit on to a FIFO below it, which must keep the one that it has.
        let limit = format!("limit {}", scenario.links[scenario.watched()].buffer);
        self.nodes[scenario.watched()].batch("tc", &shaper_line("change", scenario, rate, &limit)).map(drop)
    }

    /// The kernel's packet counts at the watched link.
    pub fn count(&self, scenario: &Scenario) -> Result<Counts> {
        let watched = scenario.watched();
        let (here, next) = (Mib::read(&self.nodes[watched])?, Mib::read(&self.nodes[watched + 1])?);
        let mut offered = if watched > 0 { here.sum(&["Ip:ForwDatagrams"]) } else { 0 };
        // Only the senders count each segment of a GSO packet.
        let enters_here = |(group, _): &(&Group, &Namespace)| watched == 0 && group.entry() == 0;
        for (_, sender) in scenario.groups.iter().zip(&self.senders).filter(enters_here) {
            offered += Mib::read(sender)?.sum(&["Tcp:OutSegs", "Tcp:RetransSegs", "Udp:OutDatagrams"]);
        }
        let all_kinds = ["IpExt:InNoECTPkts", "IpExt:InECT0Pkts", "IpExt:InECT1Pkts", "IpExt:InCEPkts"];
        Ok(Counts {
            offered,
            received: (watched + 1 == scenario.links.len()).then(|| next.sum(&all_kinds)),
            marked: next.sum(&["IpExt:InCEPkts"]).saturating_sub(here.sum(&["IpExt:InCEPkts"])),
            tcp_received: next.sum(&["Tcp:InSegs"]),
        })
    }
}

fn shaper_line(verb: &str, scenario: &Scenario, rate: Rate, limit: &str) -> String {
    let burst = ((rate.bytes_per_second() / 1000.0) as u32).max(2 * scenario.packet_size);
    // GSO packets up to the size of the bucket stay whole, and one that fills it leaves no slack for a
    // late timer. So the bucket ends just short of the next segment.
    let burst =
        if scenario.offloads { (burst + 1).next_multiple_of(scenario.packet_size) - 1 } else { burst };
    format!("qdisc {verb} dev {OUT} root handle 1: tbf rate {}bit burst {burst} {limit}", rate.0)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub offered: u64,
    /// After any ingress hook; `None` where other traffic joins at the next node.
    pub received: Option<u64>,
    pub marked: u64,
    pub tcp_received: u64,
}

/// A namespace's protocol counters, by names like `Tcp:OutSegs`.
pub struct Mib(HashMap<String, u64>);

impl Mib {
    pub fn read(namespace: &Namespace) -> Result<Self> {
        let read = |name: &str| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
        let text = namespace.within(|| Ok(read("snmp")? + &read("netstat")?))?;
        let lines: Vec<(&str, &str)> = text.lines().filter_map(|line| line.split_once(' ')).collect();
        let mut counters: HashMap<String, u64> = HashMap::new();
        for pair in
            lines.chunks_exact(2).filter(|pair| ["Ip:", "Tcp:", "Udp:", "IpExt:"].contains(&pair[0].0))
        {
            for (name, value) in pair[0].1.split(' ').zip(pair[1].1.split(' ')) {
                counters.insert(format!("{}{name}", pair[0].0), value.parse().unwrap_or(0));
            }
        }
        Ok(Self(counters))
    }

    pub fn sum(&self, names: &[&str]) -> u64 {
        names.iter().filter_map(|name| self.0.get(*name)).sum()
    }
}
