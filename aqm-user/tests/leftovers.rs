//! What killed and frozen daemons leave, and interfaces that change their names.

mod support;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use std::fs;
use support::{
    eventually,
    rig::{Rig, Running},
};

const LINE: &str = "eth0 --upload 9mbit --download 2mbit";

#[test]
fn what_is_left_of_the_other_direction_is_reported_and_a_new_start_clears_it() {
    let rig = Rig::new();
    rig.attach_line(LINE).end(Some(SIGKILL));
    assert!(rig.aqm("doctor eth0").out.contains("shaper for downloads"));
    rig.aqm("status eth0").fails(1, "shaper for downloads");
    let _upload = rig.attach("eth0 --upload 9mbit");
    assert_eq!(rig.ip("link show type ifb"), "");
    rig.assert_both_ways();

    rig.attach("eth0 --download 2mbit").end(Some(SIGKILL));
    assert!(rig.aqm("status eth0 --json").ok().contains("shaper for downloads"));
}

#[test]
fn leftovers_are_cleared_under_the_old_name_and_the_new() {
    for name in ["eth0", "renamed"] {
        let rig = Rig::new();
        rig.attach_line(LINE).end(Some(SIGKILL));
        rig.ip("link set eth0 down\nlink set eth0 name renamed up");
        assert!(rig.aqm(&format!("detach {name}")).ok().contains("cleared"));
        rig.assert_both_ways();
        assert!(rig.ip("link show type ifb").is_empty() && !rig.qdiscs().contains("tbf"), "{name}");
    }
}

#[test]
fn a_device_of_release_0_1_1_is_known_by_its_filter() {
    let rig = Rig::new();
    rig.ip("link add aqm-wan up group 43424 type ifb");
    rig.tc("qdisc add dev eth0 clsact\n\
        filter add dev eth0 ingress prio 64154 u32 match u32 0 0 action mirred egress redirect dev aqm-wan");
    assert!(rig.aqm("detach wan").ok().contains("left on eth0"));
    assert_eq!(rig.ip("link show type ifb") + &rig.tc("filter show dev eth0 ingress"), "");
}

#[test]
fn two_interfaces_swap_their_names() {
    let rig = Rig::new();
    rig.ip("link add eth1 up type veth peer name other");
    let mut daemons = [LINE, "eth1 --upload 7mbit --download 3mbit"].map(|line| rig.attach_line(line));
    rig.ip("link set eth0 down\nlink set eth1 down\n\
        link set eth0 name spare\nlink set eth1 name eth0 up\nlink set spare name eth1 up");
    let reports = |question: &str, rate: &str| rig.aqm(&format!("status {question}")).out.contains(rate);
    eventually("each answers under its new name", || {
        [("eth0", "at 7mbit"), ("eth0", "at 3mbit"), ("eth1", "at 9mbit"), ("eth1", "at 2mbit")]
            .iter()
            .all(|(name, rate)| reports(name, rate))
    });
    // The name of the device for eth0 is now that of the other interface's.
    rig.aqm("detach eth0 --hook ingress").ok();
    rig.aqm("switch eth0 --download 4mbit").ok();
    assert!(!reports("eth0", "virtual") && reports("eth1", "at 2mbit"));
    rig.assert_both_ways();
    assert!(daemons.iter_mut().all(|daemon| daemon.end(Some(SIGTERM)) == Some(0)));
    assert!(rig.ip("link show type ifb").is_empty() && !rig.qdiscs().contains("tbf"));
}

#[test]
fn a_low_rate_outlives_neither_a_kill_nor_a_freeze() {
    let (rig, state) = (Rig::new(), tempfile::tempdir().unwrap());
    ["up", "down"]
        .iter()
        .for_each(|way| fs::write(state.path().join(format!("eth0-{way}.rate")), "200kbit").unwrap());
    let mut command = rig.command("attach eth0 --upload auto --download auto");
    command.env("STATE_DIRECTORY", state.path());
    let running = Running::start(&rig.near, command);
    let await_shapers = |rate: &str, is_diverted: bool| {
        eventually(rate, || {
            rig.qdiscs().matches(rate).count() == 2
                && rig.tc("filter show dev eth0 ingress").is_empty() != is_diverted
        });
    };
    for signal in [SIGSTOP, SIGKILL] {
        running.process.signal(SIGCONT);
        await_shapers("rate 200Kbit", true);
        running.process.signal(signal);
        await_shapers("rate 100Gbit", false);
        rig.assert_both_ways();
    }
}

#[test]
fn a_cut_of_a_fixed_rate_for_downloads_does_not_outlive_the_daemon() {
    let rig = Rig::new();
    let mut running = rig.attach("eth0 --download 13mbit --isolate off");
    let (near, far) = rig.sockets();
    eventually("drops are charged to the rate", || {
        (0..300).for_each(|_| drop(far.send_to(&[0; 1400], near.local_addr().unwrap())));
        !rig.qdiscs().contains("rate 13Mbit")
    });
    running.end(Some(SIGKILL));
    eventually("the rate is back", || rig.qdiscs().contains("rate 13Mbit"));
}

#[test]
fn auto_holds_nothing_back_while_it_has_failed_open() {
    let rig = Rig::new();
    rig.tc("qdisc add dev eth0 clsact\nfilter add dev eth0 egress prio 1 u32 match u32 0 0 flowid 1:1");
    let running = rig.attach("eth0 --upload auto:1mbit..5mbit --clsact");
    eventually("it stands aside", || {
        running.status().state == "bypassed" && rig.qdiscs().contains("rate 100Gbit")
    });
    rig.tc("filter del dev eth0 egress prio 1");
    eventually("it shapes again", || rig.qdiscs().contains("rate 5Mbit"));
}
