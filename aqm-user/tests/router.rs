//! The packaged binary on a whole line. Runs in the router's guest, which has no room for a test harness.

mod support;

use nix::sys::signal::Signal::SIGTERM;
use support::{experiment::experiments, home, rig::Rig};

const LINE: &str = "duration = '20s'\nwarmup = '6s'\nmodem = { up = '6mbit', down = '12mbit', nat = true }\n\
    stream = [{ host = 1 }]\n\
    flows = [{ host = 1, count = 8, rtt = '30ms', cc = 'cubic', direction = 'down' },\
        { host = 2, count = 1, rtt = '30ms', cc = 'cubic', direction = 'down' }, { host = 2, count = 3, rtt = '30ms', cc = 'cubic' }]\n\
    contender = [{ name = 'vs-adaptive', flags = '--upload auto --download auto' }]";
const MEBIBYTE: f64 = 1024.0;

fn a_call_is_clear_and_hosts_share_a_line_whose_rate_nobody_states() {
    experiments([LINE], |[runs]| {
        let (felt, status) = (&runs[0].experience, runs[0].daemon.as_ref().unwrap());
        let video = &felt.streams[0].packets;
        assert!(video.loss == 0.0 && video.delay_p95_ms.unwrap() < 25.0 && status.warnings.is_empty());
        assert!(
            (0.44..0.56).contains(&felt.hosts[0].share) && felt.goodput_down > 0.8 && felt.goodput_up > 0.5
        );
    });
}

fn it_fits_a_routers_memory_and_leaves_nothing() {
    let rig = Rig::new();
    let state = || (rig.qdiscs(), rig.ip("link show type ifb"));
    let (before, mut running) = (state(), rig.attach_line("eth0 --upload auto --download auto"));
    let chatter = home::Chatter::start(
        (0..100).map(|_| home::pair(&rig.near, &rig.far, (support::rig::FAR, 0))).collect(),
    );
    support::sleep(3.0);
    let status = std::fs::read_to_string(format!("/proc/{}/status", running.process.0.id())).unwrap();
    let [resident, peak] = ["VmRSS:", "VmHWM:"].map(|field| {
        let kilobytes = status.split(field).nth(1).unwrap().split_whitespace().next().unwrap();
        kilobytes.parse::<f64>().unwrap() / MEBIBYTE
    });
    println!("{resident:.1} MiB resident, and {peak:.1} MiB at the peak");
    assert!(resident < 8.0 && peak < 16.0);
    drop(chatter);
    assert_eq!((running.end(Some(SIGTERM)), state()), (Some(0), before));
}

fn main() {
    support::require_guest();
    it_fits_a_routers_memory_and_leaves_nothing();
    a_call_is_clear_and_hosts_share_a_line_whose_rate_nobody_states();
}
