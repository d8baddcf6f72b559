//! What depends on the clock, apart from TCP's figures. Runs in the guest.

mod support;

use aqm_user::lab::{namespace::Process, network::Mib};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use serde_json::Value;
use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};
use support::{assert_in, eventually, experiment::experiments, require_guest, rig::Rig, sleep};

const LIMITED: &str = "eth0 --rate 1mbit --scheme droptail --set limit=5";

#[test]
fn overhead_and_the_minimum_size_count_as_for_cake() {
    require_guest();
    // At 100 kbit/s. Frames of 142 bytes hold IP packets of 128.
    for (flags, bytes) in [
        ("", 142.0),
        ("--overhead 72", 200.0),
        ("--overhead 18 --mpu 250", 250.0),
        ("--framing pppoe-llcsnap", 212.0),
        ("--atm --overhead 66", 265.0),
    ] {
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
        assert_in(each / bytes, 0.9..1.1);
        assert_in(status.delay_ms / ((400.0 - last) * bytes / 12.5), 0.9..1.1);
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
        assert_in(fifo.queue_mean_pkts / ours.queue_mean_pkts, 3.0..);
        assert!(fifo.queue_sd_pkts > 0.0);
        assert!(fifo.utilization > 0.99 && fifo.loss < 0.5);
        assert!(fifo.probe_rtt_mean_ms.unwrap() > 30.0 + fifo.delay_mean_ms / 2.0);
        assert!(ours.marks > 0.0 && ours.fairness.unwrap() > 0.5);
    });
}

#[test]
fn a_bloated_modem_shows_in_calls_pages_and_shares() {
    let source = "duration = '12s'\nwarmup = '6s'\ncontender = [{ name = 'none' }]\ncall = [{}, { direction = 'down' }]\n\
        [[case]]\nname = 'download'\nmodem = { up = '1mbit', down = '2mbit', buffer = '200ms', atm = true, overhead = 40 }\n\
        flows = [{ count = 4, rtt = '20ms', direction = 'down', cc = 'cubic' }]\n\
        [[case]]\nname = 'idle'\nmodem = { up = '4mbit', down = '4mbit', nat = true }\npage = [{ bytes = 10000 }]\n\
        flows = [{ count = 1, rtt = '50ms', stop = '0s' }]";
    experiments([source], |[runs]| {
        let (loaded, idle) = (&runs[0].experience, &runs[1].experience);
        let [up, down] = [0, 1].map(|call| loaded.calls[call].delay_p50_ms.unwrap());
        // The call itself takes 3 ms on the upload.
        assert_in(up, ..4.0);
        assert_in(down, 120.0..230.0);
        // A full packet takes 33 cells for 1448 bytes, and the call takes 7 cells 50 times a second. A buffer of
        // data, 0.04 of what the window carries, may wait for a lost packet at either end.
        assert_in(loaded.goodput_down - 1448.0 / 1749.0 * (1.0 - 0.074), -0.04..0.04);
        // A handshake and one flight, which takes 20 ms to send.
        assert_in(idle.pages[0].time_p50_ms, 110.0..125.0);
        assert_eq!(idle.calls[0].loss, 0.0);
    });
}

#[test]
fn a_full_buffer_of_two_targets_has_not_settled() {
    let source = "duration = '20s'\ntarget = '15p'\nlink = [{ rate = '2mbit', buffer = 30 }]\n\
        flows = [{ count = 12, rtt = '50ms' }]\ncontender = [{ name = 'pfifo' }, { name = 'vs-adaptive' }]";
    experiments([source], |[runs]| {
        assert_eq!(runs[0].figures.settling_s, None);
        assert!(runs[1].figures.settling_s.is_some_and(|seconds| seconds > 0.0));
    });
}
