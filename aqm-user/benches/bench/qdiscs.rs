//! The instructions for a forwarded packet while a queue stands and signals are due, beside the
//! kernel's qdiscs. For the guest, which has those, and whose nanoseconds are instructions.

use crate::{
    router::Router,
    support::{require_guest, sleep},
};
use std::time::Instant;

const SHAPER: &str =
    "qdisc add dev eth0 root handle 1: tbf rate 200mbit burst 50000 limit 9m\nqdisc add dev eth0 parent 1:1";
const FLOWS: u8 = 8;
const PACKET_BYTES: usize = 1000;
/// A burst takes the link 16 ms, and the next comes just after it has left.
const BURST: usize = 400;
const ROUND_SECONDS: f64 = 0.0162;
const ROUNDS: u32 = 50;

pub fn idle_nanos() -> f64 {
    let timers = std::fs::read_to_string("/proc/timer_list").unwrap();
    timers
        .lines()
        .find(|line| line.contains(".idle_sleeptime"))
        .unwrap()
        .split_whitespace()
        .nth(2)
        .unwrap()
        .parse()
        .unwrap()
}

/// All that the CPU does, the daemon too, for each packet that arrives.
fn cost(router: &Router, hosts: u8) -> f64 {
    let packet = |flow: u8| Router::packet_from(flow % hosts, flow, PACKET_BYTES);
    let (socket, packets) = (router.socket(), (1..=FLOWS.max(hosts)).map(packet).collect::<Vec<_>>());
    let spell = || {
        let (arrived, idle, start) = (router.arrived(), idle_nanos(), Instant::now());
        for round in 1..=ROUNDS {
            packets.iter().cycle().take(BURST).for_each(|packet| drop(socket.send(packet)));
            sleep((f64::from(round) * ROUND_SECONDS - start.elapsed().as_secs_f64()).max(0.0));
        }
        (start.elapsed().as_nanos() as f64 - (idle_nanos() - idle)) / (router.arrived() - arrived) as f64
    };
    // By then the first look at the modem is over.
    (0..3).for_each(|_| _ = spell());
    spell()
}

pub fn run() {
    require_guest();
    let with = |qdiscs: &str| {
        let router = Router::new();
        router.rig.tc(qdiscs);
        router
    };
    let plain = format!("{SHAPER} pfifo limit 9000");
    let fifo = cost(&with(&plain), 1);
    println!("{fifo:.0} instructions for each packet with a tbf and a pfifo, and beyond that:");
    let report = |name: &str, router: &Router| {
        let [one, many] = [1, 32].map(|hosts| cost(router, hosts) - fifo);
        println!("  {name}: {one:+.0} with one host, {many:+.0} with 32");
    };

    let router = with(&plain);
    let floor = router.attach_floor();
    report("floor program", &router);
    drop(floor);
    let plans = crate::plans::config([198, 18, 1, 0].into(), 200, |_| 199e6);
    for (name, flags) in [
        ("aqm", String::new()),
        ("aqm --isolate off", "--isolate off".into()),
        ("aqm with 200 groups and 500 rules", format!("--config {}", plans.path().display())),
    ] {
        let router = Router::new();
        let running = router.rig.attach(&format!("eth0 --rate 200mbit {flags}"));
        report(name, &router);
        let status = running.status();
        println!(
            "    {} packets passed, {} marked and {} dropped",
            status.passed, status.marked, status.dropped
        );
    }
    report("pie", &with(&format!("{SHAPER} pie target 5ms ecn")));
    report("fq_codel", &with(&format!("{SHAPER} fq_codel")));
    report("cake, under the tbf", &with(&format!("{SHAPER} cake")));
    report("cake, with its own shaper", &with("qdisc add dev eth0 root cake bandwidth 200mbit"));
}
