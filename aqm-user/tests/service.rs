//! The Debian package under a real systemd. Runs in a guest of its own, which has no network card.

mod support;

use serde_json::Value;
use std::{fs, process::Command};
use support::{Ran, eventually, require_guest};

const CONFIG: &str = "/etc/aqm/wan.toml";

fn try_run(line: &str) -> Ran {
    Ran::of(Command::new("sh").args(["-c", line]))
}

#[track_caller]
fn run(line: &str) -> String {
    try_run(line).ok()
}

fn status() -> Value {
    serde_json::from_str(&try_run("/usr/bin/aqm-user status wan --json").out).unwrap_or_default()
}

#[test]
fn the_packaged_unit_starts_reloads_and_stops() {
    require_guest();
    run("dpkg --install \"$AQM_PACKAGE\"");
    fs::write(CONFIG, "rate = '20mbit'\nmetrics = '198.18.0.1:9464'\n").unwrap();

    // As at boot: neither the interface nor the address is there yet.
    run("systemctl start aqm@wan");
    assert_eq!(status()["state"], "waiting");
    run("ip link set lo up; ip link add wan up type veth peer name modem; ip link set modem up");
    eventually("the link is managed", || status()["state"] == "active");
    assert!(status()["warnings"].to_string().contains("cannot serve metrics"));
    run("ip address add 198.18.0.1/24 dev wan");
    eventually("the metrics are served", || run("ss -ltn").contains("198.18.0.1:9464"));
    assert!(!status()["warnings"].to_string().contains("metrics"));

    fs::write(CONFIG, "rate = '10mbit'\n").unwrap();
    run("systemctl reload aqm@wan");
    eventually("the new rate is in force", || run("tc qdisc show dev wan").contains("rate 10Mbit"));
    let is_restored = || run("tc qdisc show dev wan").trim() == "qdisc noqueue 0: root refcnt 2";
    run("systemctl stop aqm@wan");
    assert!(is_restored());

    // Killed, with a config that no longer starts.
    run("systemctl start aqm@wan");
    fs::write(CONFIG, "rate = ").unwrap();
    run("systemctl kill --signal KILL aqm@wan");
    eventually("the unit gives up", || try_run("systemctl is-failed aqm@wan").code == Some(0));
    assert!(is_restored());

    // Somebody's own daemon outlives a service that cannot start beside it.
    fs::write(CONFIG, "rate = '10mbit'\n").unwrap();
    let mut by_hand =
        Command::new("/usr/bin/aqm-user").args(["attach", "wan", "--config", CONFIG]).spawn().unwrap();
    eventually("it runs", || status()["pid"] == by_hand.id());
    try_run("systemctl reset-failed; systemctl start aqm@wan").fails(1, "failed");
    run("systemctl stop aqm@wan");
    assert!(status()["pid"] == by_hand.id() && !is_restored());
    run("/usr/bin/aqm-user detach wan");
    assert!(by_hand.wait().unwrap().success() && is_restored());
}
