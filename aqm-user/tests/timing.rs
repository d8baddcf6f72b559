//! What depends on the clock, apart from TCP's figures. Runs in the guest.

mod support;

use aqm_user::lab::{namespace::Process, network::Mib};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use serde_json::Value;
use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};
use support::{eventually, experiment::experiments, require_guest, rig::Rig, sleep};

const LIMITED: &str = "eth0 --rate 1mbit --scheme droptail --set limit=5";

#[test]
fn overhead_and_the_minimum_size_count_as_for_cake() {
    require_guest();
    // At 100 kbit/s. Frames of 142 bytes hold IP packets of 128.
    for (flags, bytes) in [("", 142.0), ("--overhead 72", 200.0), ("--overhead 18 --mpu 250", 250.0)] {
        let rig = Rig::new();
        let running = rig.attach(&format!("eth0 --rate 100kbit --scheme droptail {flags}"));
        let (near, _far) = rig.sockets();
        (0..400).for_each(|_| drop(near.send(&[0; 100])));
        let arrived =
            || (Mib::read(&rig.far).unwrap().sum(&["Ip:InReceives"]) as f64, std::time::Instant::now());
        sleep(0.3);
        let (first, start) = arrived();
        sleep(1.5);
        let ((last, end), status) = (arrived(), running.status());
        let each = 12_500.0 * (end - start).as_secs_f64() / (last - first);
        assert!((each / bytes - 1.0).abs() < 0.1, "{flags}: {each} bytes a packet");
        assert!((status.delay_ms / ((400.0 - last) * bytes / 12.5) - 1.0).abs() < 0.1, "{flags}: {status:?}");
    }
}

#[test]
fn a_freeze_does_not_wind_up_the_law() {
    require_guest();
    let rig = Rig::new();
    // A queue that hardly drains adds about 0.1 to p each second.
    let running = rig.attach(
        "eth0 --rate 8kbit --packet-size 1000 --scheme pi-plain --target 1p --set kp=0 --set ki=0.001",
    );
    rig.burst(100, true);
    sleep(0.5);
    running.process.signal(SIGSTOP);
    sleep(4.0);
    running.process.signal(SIGCONT);
    sleep(0.1);
    assert!((0.001..0.3).contains(&running.status().p), "{:?}", running.status());
}

#[test]
fn the_trace_is_filtered_limited_and_counts_what_it_leaves_out() {
    require_guest();
    let rig = Rig::new();
    let running = rig.attach(LIMITED);
    let mut tracer =
        Process(rig.command("trace eth0 --json --verdict drop").stdout(Stdio::piped()).spawn().unwrap());
    let lines = BufReader::new(tracer.0.stdout.take().unwrap()).lines();
    let (sender, events) = std::sync::mpsc::channel::<Value>();
    std::thread::spawn(move || {
        lines.map_while(Result::ok).try_for_each(|line| sender.send(serde_json::from_str(&line).unwrap()))
    });
    eventually("the trace is on", || {
        rig.burst(20, false);
        events.try_recv().is_ok()
    });
    sleep(0.5);
    events.try_iter().count();

    let before = running.status().dropped;
    rig.burst(20_000, false);
    sleep(0.5);
    rig.burst(20, false);
    let (dropped, mut shown, mut left_out) = (running.status().dropped - before, 0, 0);
    while shown + left_out < dropped {
        let event = events.recv_timeout(std::time::Duration::from_secs(10)).unwrap();
        assert_eq!(
            (event["verdict"].as_str(), event["reason"].as_str(), event["p"].as_f64()),
            (Some("drop"), Some("law"), Some(1.0))
        );
        assert!(
            event["backlog_pkts"].as_f64().unwrap() >= 4.99
                && event["flow"].as_str().unwrap().starts_with("udp 198.18.0.1:")
        );
        (shown, left_out) = (shown + 1, left_out + event["left_out"].as_u64().unwrap());
    }
    assert!(
        shown + left_out == dropped && left_out > shown,
        "{shown} shown and {left_out} left out of {dropped}"
    );
}

#[test]
fn a_frozen_daemon_stops_signalling_within_a_second() {
    require_guest();
    let rig = Rig::new();
    let running = rig.attach("eth0 --rate 1mbit --scheme droptail --set limit=5");
    rig.burst(50, false);
    let signalled = running.status().dropped;
    assert!(signalled > 30);
    running.process.signal(SIGSTOP);
    sleep(1.0);
    rig.burst(50, false);
    running.process.signal(SIGCONT);
    assert_eq!(running.status().dropped, signalled);
    eventually("it signals again", || {
        rig.burst(50, false);
        running.status().dropped > signalled
    });
}

#[test]
fn the_labs_figures_agree_with_each_other() {
    let source = "duration = '5s'\nwarmup = '2s'\nlink = [{ rate = '2mbit', buffer = 50 }]\n\
        flows = [{ count = 4, rtt = '30ms' }]\ncontender = [{ name = 'vs-adaptive' }, { name = 'pfifo' }]";
    experiments([source], |[runs]| {
        let (ours, fifo) = (&runs[0].figures, &runs[1].figures);
        assert!(fifo.queue_mean_pkts > 3.0 * ours.queue_mean_pkts && fifo.queue_sd_pkts > 0.0);
        assert!(fifo.utilization > 0.99 && fifo.loss < 0.5);
        assert!(fifo.probe_rtt_mean_ms.unwrap() > 30.0 + fifo.delay_mean_ms / 2.0);
        assert!(ours.marks > 0.0 && ours.fairness.unwrap() > 0.5);
    });
}
