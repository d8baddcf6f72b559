//! Links that the daemon must not make worse, and rates that it must count right. Runs in the guest.

mod support;

use aqm_user::lab::{namespace::Process, network::Mib};
use std::{fs, process::Stdio};
use support::{
    PROGRAM, Ran, assert_in, eventually,
    home::Home,
    load::Load,
    require_guest,
    rig::{FAR, NEAR, Rig, Running, nft},
    sleep,
};

fn rig() -> Rig {
    require_guest();
    Rig::new()
}

#[track_caller]
fn assert_stands_aside(running: &Running, words: &str) {
    let status = running.status();
    assert!(status.state == "failed-open" && status.warnings[0].contains(words), "{status:?}");
}

#[test]
fn traffic_that_misses_the_only_htb_class_is_not_throttled() {
    let by_port = "filter add dev eth0 parent 1: protocol ip u32 match ip dport 80 0xffff flowid 1:1";
    for filter in ["", by_port] {
        let rig = rig();
        rig.tc(&format!(
            "qdisc add dev eth0 root handle 1: htb\nclass add dev eth0 parent 1: classid 1:1 htb rate 1mbit\n{filter}"
        ));
        // The receiver's window is what limits the unshaped flow.
        rig.far.configure(&[("ipv4/tcp_rmem", "4096 65536 65536")]).unwrap();
        let _line = rig.delay(40);
        let (_shaped, other) = ((filter == by_port).then(|| rig.upload(2, 80)), rig.upload(1, 81));
        sleep(1.0);
        let before = other.megabits(1.0);
        let running = rig.attach("eth0");
        sleep(1.5);
        let after = other.megabits(2.0);
        assert_in(before, 4.0..);
        assert_in(after / before, 0.95..);
        if filter == by_port {
            assert_stands_aside(&running, "does not enter the managed HTB class");
        } else {
            assert!(running.status().warnings[0].contains("not HTB's default class"));
        }
    }
}

#[test]
fn packets_that_wait_for_their_time_are_no_congestion() {
    let nested =
        "handle 1: tbf rate 50mbit burst 50k limit 1m\nqdisc add dev eth0 parent 1:1 fq maxrate 1mbit";
    for tree in ["fq maxrate 1mbit", nested, "netem delay 20ms rate 8mbit"] {
        let rig = rig();
        rig.tc(&format!("qdisc add dev eth0 root {tree}"));
        let (load, running) = (rig.upload(8, 80), rig.attach("eth0"));
        sleep(2.0);
        // fq lets out half a second of a flow at a time, which must be a small part of the window.
        let megabits = load.megabits(10.0);
        let status = running.status();
        assert_in(megabits, 7.2..);
        assert_eq!(status.marked + status.dropped, 0, "{tree}");
        assert_stands_aside(&running, "no congestion");
    }
}

#[test]
fn a_time_namespace_changes_nothing() {
    // A namespace's clock must not be negative.
    sleep(20.0);
    for offset in [5000, -20] {
        let rig = rig();
        let _line = rig.delay(20);
        let mut command = rig.near.command("unshare");
        let arguments = format!(
            "--time --monotonic={offset} --kill-child {PROGRAM} attach eth0 --rate 8mbit --target 5ms"
        );
        let parent = Process(command.args(arguments.split(' ')).stderr(Stdio::null()).spawn().unwrap());
        eventually("it is active", || rig.aqm("status eth0").out.contains("active"));
        let (load, mut stats) = (rig.upload(4, 80), rig.root_stats());
        sleep(3.0);
        let sample = |_| {
            sleep(0.013);
            f64::from(stats().backlog_bytes) / 1000.0
        };
        let (delay_ms, megabits) = ((0..100).map(sample).sum::<f64>() / 100.0, load.megabits(2.0));
        assert_in(delay_ms, ..10.0);
        assert_in(megabits, 7.2..);
        rig.aqm("detach eth0").ok();
        drop(parent);
    }
}

#[test]
fn signals_that_idle_the_link_stop() {
    let rig = rig();
    let _line = rig.delay(40);
    // The law's own virtual queue drains at a tenth of the link's rate.
    let running = rig.attach("eth0 --rate 8mbit --scheme avq --set gamma=0.1 --set alpha=5");
    let load = rig.upload(4, 80);
    eventually("it backs off", || running.status().state != "active");
    assert_stands_aside(&running, "over half idle");
    sleep(2.0);
    assert_in(load.megabits(2.0), 7.0..);
}

#[test]
fn a_filter_that_keeps_packets_from_the_program_is_reported_until_it_goes() {
    let rig = rig();
    rig.tc("qdisc add dev eth0 clsact\nfilter add dev eth0 egress prio 1 protocol ip u32 match u32 0 0 flowid 1:1");
    let (running, _load) = (rig.attach("eth0 --rate 2mbit --clsact"), rig.upload(1, 80));
    sleep(2.0);
    let status = running.status();
    assert!(
        status.state == "bypassed" && status.warnings[0].contains("a u32 filter at priority 1"),
        "{status:?}"
    );
    rig.tc("filter del dev eth0 egress prio 1");
    eventually("it is in the path again", || {
        running.status().state == "active" && running.status().dropped > 0
    });
}

#[test]
fn a_filter_that_lets_packets_on_is_no_bypass() {
    let rig = rig();
    rig.tc("qdisc add dev eth0 clsact\nfilter add dev eth0 egress prio 1 protocol ip u32 match ip dport 9 0xffff flowid 1:1");
    let (running, _load) = (rig.attach("eth0 --rate 2mbit --clsact"), rig.upload(1, 80));
    sleep(2.0);
    assert!(running.status().state == "active" && running.status().dropped > 0);
}

#[test]
fn overhead_is_charged_for_each_segment_of_a_gso_packet() {
    let rig = rig();
    let (_running, _load, mut stats) =
        (rig.attach("eth0 --rate 60mbit --overhead 200"), rig.upload(2, 80), rig.root_stats());
    sleep(0.7);
    let (first, start) = (stats(), std::time::Instant::now());
    sleep(1.0);
    let last = stats();
    let bytes = (last.sent_bytes - first.sent_bytes) as f64
        + 186.0 * f64::from(last.sent_packets - first.sent_packets);
    let megabits = bytes * 8e-6 / start.elapsed().as_secs_f64();
    assert_in(megabits, 59.0..60.2);
}

#[test]
fn gso_inside_vxlan_counts_as_what_it_becomes() {
    let rig = rig();
    for (namespace, remote, address) in [(&rig.near, FAR, "198.18.1.1"), (&rig.far, NEAR, "198.18.1.2")] {
        let lines = format!(
            "link add tunnel up type vxlan id 1 remote {remote} dstport 4789 dev eth0\naddress add {address}/24 dev tunnel"
        );
        namespace.batch("ip", &lines).unwrap();
    }
    // The shaper cuts every GSO packet up, so its counts are those of the wire.
    let running = rig.attach("eth0 --rate 8mbit --scheme droptail");
    let load = Load::start(&rig.near, &rig.far, ("198.18.1.2", 80), 1);
    sleep(4.0);
    let (status, wire) = (running.status(), rig.root_stats()());
    drop(load);
    // Without the tunnel's headers on each segment, it would be 3 % short.
    let on_wire = wire.sent_bytes as f64 / f64::from(wire.sent_packets);
    assert_in(status.packet_bytes / on_wire, 0.985..1.015);
}

#[test]
fn generic_xdp_holds_its_target_with_gso_packets() {
    let rig = rig();
    rig.ip(&format!(
        "address flush dev eth0\nlink add bridge up type bridge\nlink set eth0 master bridge\naddress add {NEAR}/24 dev bridge"
    ));
    let _line = aqm_user::lab::delay_line::DelayLine::start(
        (&rig.near, "held"),
        (&rig.far, "released"),
        std::time::Duration::from_millis(20),
    )
    .unwrap();
    rig.ip(&format!("route add {FAR} dev held"));
    let running = rig.attach("bridge --hook xdp --rate 20mbit");
    let load = Load::start(&rig.far, &rig.near, (NEAR, 80), 4);
    sleep(3.0);
    let sample = |_| {
        sleep(0.03);
        running.status().delay_ms
    };
    let (delay_ms, status) = ((0..60).map(sample).sum::<f64>() / 60.0, running.status());
    assert!(status.mechanism == "generic xdp" && status.packet_bytes < 1515.0, "{status:?}");
    assert_in(delay_ms, ..10.0);
    assert_in(load.megabits(1.0), 16.0..20.0);
}

/// The guest's clock counts instructions, so this share is a count and no timing.
#[test]
fn thousands_of_htb_classes_cost_little() {
    let rig = rig();
    let class = |minor: u32| {
        format!("class add dev eth0 parent 1: classid 1:{minor:x} htb rate 1mbit quantum 1514\n")
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, (1..=8000).map(class).collect::<String>()).unwrap();
    rig.tc("qdisc add dev eth0 root handle 1: htb default 1");
    Ran::of(rig.near.command("tc").arg("-batch").arg(file.path())).ok();
    let running = rig.attach("eth0 --class 1:1");
    let before = running.cpu_seconds();
    sleep(60.0);
    let share = (running.cpu_seconds() - before) / 60.0;
    assert!(share > 0.0 && share < 0.02, "{share}");
}

#[test]
fn flowtables_keep_working_and_those_that_go_round_us_are_named() {
    let rig = rig();
    rig.ip("link add link eth0 name eth0.2 up type vlan id 2");
    let (plain, stacked) = (rig.attach("eth0 --download 5mbit"), rig.attach("eth0.2 --upload 5mbit"));
    nft(&rig.near, "table inet f { flowtable fast { hook ingress priority 0; devices = { eth0 }; }; }");
    stacked.await_log("`f fast` can take traffic round eth0.2");
    assert!(stacked.status().warnings.concat().contains("flow_offloading=0"));
    assert!(plain.status().warnings.is_empty() && plain.status().bottleneck == "our own shaper");
}

#[test]
fn offloaded_flows_keep_their_real_queue_and_the_firewall_its_rules() {
    require_guest();
    let offloading = "table inet f { flowtable fast { hook ingress priority 0; devices = { eth0, br-lan }; }; \
        chain on { type filter hook forward priority 0; meta l4proto tcp flow add @fast; }; }";
    let rule = "; table netdev g { chain i { type filter hook ingress device eth0 priority -9; tcp sport 80 counter; }; }";
    for rule in ["", rule] {
        let home = Home::new(1);
        nft(&home.rig.near, &format!("{offloading}{rule}"));
        let running = home.rig.attach_line("eth0 --upload 5mbit --download 5mbit");
        let uploads = Load::start(&home.hosts[0], &home.rig.far, (FAR, 80), 2);
        let downloads = Load::start(&home.rig.far, &home.hosts[0], ("192.168.1.11", 81), 2);
        sleep(1.0);
        [&uploads, &downloads].iter().for_each(|load| assert_in(load.megabits(2.0), 4.2..4.9));
        let connections =
            home.rig.near.within(|| Ok(fs::read_to_string("/proc/thread-self/net/nf_conntrack")?));
        assert!(connections.unwrap().contains("[OFFLOAD]") && running.status().warnings.is_empty());
        assert!(!nft(&home.rig.near, "list ruleset").contains("counter packets 0 "));
    }
}

#[test]
fn a_virtual_queue_gives_its_rate_on_a_path_without_delay() {
    let rig = rig();
    let _running = rig.attach("eth0 --hook ingress --rate 10mbit");
    let load = Load::start(&rig.far, &rig.near, (NEAR, 80), 2);
    sleep(3.0);
    assert_in(load.megabits(6.0), 7.5..10.5);
}

#[test]
fn light_framing_is_charged_for_each_segment_of_a_packet_that_stays_whole() {
    let rig = rig();
    rig.ip("link set eth0 gso_max_segs 6");
    let (_running, load) = (rig.attach("eth0 --rate 100mbit --overhead 64"), rig.upload(2, 80));
    sleep(2.0);
    let received = || Mib::read(&rig.far).unwrap().sum(&["Ip:InReceives"]);
    let (bytes, packets) = (load.bytes(), received());
    assert_in(load.megabits(1.5) / (100.0 * 1448.0 / 1564.0), 0.99..1.01);
    assert_in((load.bytes() - bytes) as f64 / (received() - packets) as f64, 3000.0..);
}
