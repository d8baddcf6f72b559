//! What the daemon costs, and whether that stays flat.

use crate::{
    median,
    support::{
        PROGRAM,
        rig::{FAR, Rig, cpu_seconds},
        sleep,
    },
};
use aqm_user::{
    lab::{Lab, namespace::Process, scenario::Scenario},
    laws::SCHEMES,
};
use std::{
    fs,
    io::{BufRead, BufReader},
    net::{Ipv4Addr, UdpSocket},
    process::Stdio,
    time::Instant,
};

const MEASURED_SECONDS: f64 = 10.0;

fn mebibytes(pid: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

pub fn cost() {
    for (label, flows, hosts, other_qdiscs) in [
        ("8 busy hosts", 8, 8, 0),
        ("256 busy hosts", 256, 256, 0),
        ("idle", 0, 1, 0),
        ("10 flows", 10, 1, 0),
        ("10,000 flows", 10_000, 1, 0),
        ("1,000 other qdiscs", 10, 1, 1000),
    ] {
        let rig = Rig::new();
        rig.tc("qdisc add dev lo root handle 1: htb");
        let leaf = |minor: u32| {
            format!(
                "class add dev lo parent 1: classid 1:{minor:x} htb rate 1mbit\nqdisc add dev lo parent 1:{minor:x} pfifo\n"
            )
        };
        if other_qdiscs > 0 {
            rig.tc(&(1..=other_qdiscs).map(leaf).collect::<String>());
        }
        let running = rig.attach("eth0 --rate 50mbit");
        rig.ip("address add 198.19.0.1/16 dev lo");
        let bind =
            |host: u32| UdpSocket::bind((Ipv4Addr::from(u32::from(Ipv4Addr::new(198, 19, 1, 1)) + host), 0));
        let sockets: Vec<UdpSocket> =
            rig.near.within(|| Ok((0..hosts).map(bind).collect::<Result<_, _>>()?)).unwrap();
        let pid = running.process.0.id();
        // A little more than the link takes, spread over as many ports as there are flows.
        let mut ports = (1..=flows).cycle();
        let mut load = |seconds: f64| {
            let (start, mut sent) = (Instant::now(), 0.0);
            while start.elapsed().as_secs_f64() < seconds {
                let due = 6500.0 * start.elapsed().as_secs_f64() - sent;
                ports.by_ref().take(due as usize).for_each(|port: u16| {
                    drop(sockets[usize::from(port) % sockets.len()].send_to(&[0; 958], (FAR, port)))
                });
                sent += due.floor();
                sleep(0.002);
            }
        };
        load(4.0);
        let before = running.cpu_seconds();
        load(MEASURED_SECONDS);
        let share = 100.0 * (running.cpu_seconds() - before) / MEASURED_SECONDS;
        println!(
            "{label:<19} {share:.3} % of a core, {:.1} MiB ({:.1} at the peak)",
            mebibytes(pid, "VmRSS"),
            mebibytes(pid, "VmHWM")
        );
    }

    search_cost();

    let rig = Rig::new();
    let time_to_attach = |_| {
        let start = Instant::now();
        let mut process =
            Process(rig.command("attach eth0 --rate 50mbit").stderr(Stdio::piped()).spawn().unwrap());
        // The daemon says this after its first plan is published.
        let line = BufReader::new(process.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(line.starts_with("attached"), "{line}");
        start.elapsed().as_secs_f64() * 1e3
    };
    println!("attach is in effect after {:.0} ms", median((0..11).map(time_to_attach)));
}

/// Both directions on `auto`, with TCP in each through a modem.
fn search_cost() {
    let source = "duration = '20s'\nmodem = { up = '10mbit', down = '40mbit' }\n\
        flows = [{ count = 4, rtt = '30ms', direction = 'up' }, { count = 4, rtt = '30ms', direction = 'down' }]\n\
        contender = [{ name = 'vs-adaptive', flags = '--upload auto --download auto' }]";
    let scenario = Scenario::parse("search", source).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| Lab::new(PROGRAM).unwrap().run(&scenario).unwrap());
        sleep(8.0);
        let pid = child_daemon();
        let before = cpu_seconds(pid);
        sleep(MEASURED_SECONDS);
        let share = 100.0 * (cpu_seconds(pid) - before) / MEASURED_SECONDS;
        println!("{:<19} {share:.3} % of a core, {:.1} MiB", "both ways on auto", mebibytes(pid, "VmRSS"));
    });
}

/// The daemon that the lab has started, which is our only lasting child.
fn child_daemon() -> u32 {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let children: String =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok()).collect();
    children.trim().parse().unwrap()
}

pub fn soak() {
    const MINUTES: usize = 30;
    let seconds = 60 * MINUTES + 10;
    let switch =
        |at: usize| format!("{{ at = '{at}s', switch = '--scheme {}' }},", SCHEMES[at % SCHEMES.len()].name);
    let source = format!(
        "duration = '{seconds}s'\nlink = [{{ rate = '20mbit', buffer = 1000 }}]\ncontender = [{{ name = 'vs-adaptive' }}]\n\
         flows = [{{ count = 2000, rtt = '40ms', cc = 'cubic', bytes = 20000, pause = '10s', ramp = '8s' }}]\nevent = [{}]",
        (1..seconds).map(switch).collect::<String>()
    );
    let scenario = Scenario::parse("soak", &source).unwrap();
    std::thread::scope(|scope| {
        let run = scope.spawn(|| Lab::new(PROGRAM).unwrap().run(&scenario).unwrap());
        for minute in 1..=MINUTES {
            sleep(60.0);
            let pid = child_daemon();
            let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count();
            println!("minute {minute:>2}: {:.2} MiB, {descriptors} descriptors", mebibytes(pid, "VmRSS"));
        }
        let figures = run.join().unwrap().runs.remove(0).figures;
        println!(
            "utilisation {:.1} %, mean delay {:.1} ms",
            100.0 * figures.utilization,
            figures.delay_mean_ms
        );
    });
}
