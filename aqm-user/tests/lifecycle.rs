//! Attaching and detaching on real interfaces. These tests also run under Linux 6.1, without TCX.

mod support;

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};
use support::{
    eventually,
    rig::{Rig, assert_unloaded},
};

const MECHANISMS: [&str; 2] = ["", "--clsact"];

#[test]
fn each_way_to_end_restores_the_interface() {
    let rig = Rig::new();
    let before = rig.qdiscs();
    for (mechanism, signal) in
        [("", Some(SIGINT)), ("--clsact", Some(SIGTERM)), ("", None), ("--clsact", None)]
    {
        let mut running = rig.attach(&format!("eth0 --scheme vs --rate 20mbit {mechanism}"));
        let id = running.program_id();
        assert!(rig.qdiscs().contains("rate 20Mbit"));
        let has_tcx = aqm_user::kernel::hook::kernel_has_tcx();
        assert_eq!(
            running.status().mechanism,
            if has_tcx && mechanism.is_empty() { "tcx" } else { "clsact" }
        );
        if signal.is_none() {
            rig.aqm("detach eth0").ok();
            assert_eq!(rig.qdiscs(), before, "detach returns only when all is restored");
        }
        assert_eq!(running.end(signal), Some(0));
        assert_eq!(rig.qdiscs(), before);
        assert_unloaded(id);
    }
}

#[test]
fn what_a_killed_daemon_left_is_cleared() {
    let rig = Rig::new();
    let before = rig.qdiscs();
    for (mechanism, by_detach) in
        MECHANISMS.into_iter().flat_map(|mechanism| [(mechanism, true), (mechanism, false)])
    {
        let mut running = rig.attach(&format!("eth0 --rate 20mbit {mechanism}"));
        let id = running.program_id();
        running.end(Some(SIGKILL));
        rig.assert_traffic_flows();
        if by_detach {
            assert!(rig.aqm("detach eth0").ok().contains("cleared"));
        } else {
            assert_eq!(rig.attach("eth0").end(Some(SIGINT)), Some(0));
        }
        assert_eq!(rig.qdiscs(), before);
        assert_unloaded(id);
    }
}

#[test]
fn all_hooks_share_an_interface() {
    let rig = Rig::new();
    let before = rig.qdiscs();
    let limit = "--rate 1mbit --scheme droptail --set limit=5 --clsact";
    let [mut egress, mut ingress] =
        ["egress", "ingress"].map(|hook| rig.attach(&format!("eth0 --hook {hook} {limit}")));
    let reverse = Rig { near: rig.far.clone(), far: rig.near.clone() };
    let flood_inwards = || {
        let socket = reverse.near.within(|| Ok(std::net::UdpSocket::bind("0.0.0.0:0")?)).unwrap();
        (0..50).for_each(|_| drop(socket.send_to(&[0; 958], (support::rig::NEAR, 9))));
    };
    flood_inwards();
    assert!(ingress.status().dropped > 30);
    // The daemon that added the clsact qdisc leaves first. The other one has to remove it.
    assert_eq!(egress.end(Some(SIGINT)), Some(0));
    assert!(rig.tc("filter show dev eth0 ingress").contains("aqm_tc"));

    let mut xdp = rig.attach(&format!("eth0 --hook xdp {limit}"));
    flood_inwards();
    eventually("XDP drops", || xdp.status().dropped > 30);
    assert_eq!(xdp.status().mechanism, "native xdp");
    assert_eq!(rig.aqm("status eth0").ok().matches("active").count(), 2);
    rig.aqm("detach eth0").ok();
    assert_eq!((ingress.end(None), xdp.end(None)), (Some(0), Some(0)));
    assert_eq!(rig.qdiscs(), before);
    assert!(!rig.ip("link show eth0").contains("xdp"));
}

#[test]
fn an_existing_clsact_and_its_filters_keep_working() {
    let rig = Rig::new();
    // A classic BPF filter that drops every packet over 900 bytes.
    let filter = "bpf da bytecode \"4,128 0 0 0,37 0 1 900,6 0 0 2,6 0 0 0\"";
    rig.tc(&format!("qdisc add dev eth0 clsact\nfilter add dev eth0 egress prio 1 {filter}"));
    let state = || rig.qdiscs() + &rig.tc("filter show dev eth0 egress");
    let before = state();
    for mechanism in MECHANISMS {
        let mut running = rig.attach(&format!("eth0 --rate 100mbit {mechanism}"));
        let (near, far) = rig.sockets();
        let _ = near.send(&[0; 958]);
        near.send(&[0; 500]).unwrap();
        assert_eq!(far.recv(&mut [0; 1000]).unwrap(), 500, "their filter still drops the large one");
        assert!(running.status().passed >= 2, "and we still see both");
        running.end(Some(SIGTERM));
        assert_eq!(state(), before);
    }
}

#[test]
fn the_program_returns_when_a_script_removes_it() {
    let rig = Rig::new();
    let before = rig.qdiscs();
    let mut running = rig.attach("eth0 --rate 20mbit --clsact");
    for removal in ["qdisc del dev eth0 clsact", "filter del dev eth0 egress"] {
        rig.tc(removal);
        eventually("it sees packets again", || {
            let passed = running.status().passed;
            rig.burst(1, false);
            running.status().passed > passed
        });
    }
    running.await_log("attached again");
    assert_eq!(running.end(Some(SIGINT)), Some(0));
    assert_eq!(rig.qdiscs(), before);
}

#[test]
fn the_txqueuelen_stays_as_it_was() {
    let rig = Rig::new();
    for length in [0, 3] {
        rig.ip(&format!("link set eth0 txqueuelen {length}"));
        let before = rig.ip("link show eth0");
        for signal in [SIGINT, SIGKILL] {
            rig.attach("eth0 --rate 20mbit --clsact").end(Some(signal));
            rig.aqm("detach eth0").ok();
            assert_eq!(rig.ip("link show eth0"), before);
        }
    }
}
