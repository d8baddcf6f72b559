//! Isolation's mechanisms, apart from TCP's figures.

mod support;

use aqm_common::{
    accounts::{Class, Terms},
    decision::{Verdict, decide},
    fixed::Ticks,
    lanes::Lane,
    maps::{Counters, Shared},
    packet::Frame,
    plan::{Flags, Isolation, Plan},
};
use aqm_user::{
    laws::Shape,
    units::{Rate, Seconds},
};
use bytemuck::{Pod, Zeroable};
use serde_json::Value;
use std::{
    cell::Cell,
    collections::{HashMap, VecDeque},
    net::UdpSocket,
};
use support::{eventually, frames, rig::Rig};

const RATE: Rate = Rate(10e6);

struct Prioritised(Vec<u8>, Cell<u32>);

impl Frame for Prioritised {
    fn read<T: Pod>(&self, offset: usize) -> Option<T> {
        self.0[..].read(offset)
    }

    fn bytes(&self) -> u32 {
        self.0.len() as u32
    }

    fn set_priority(&self, priority: u32) {
        self.1.set(priority);
    }
}

/// Three lanes behind the packet path, on a clock of our own.
struct Model {
    shared: Box<Shared>,
    now: Ticks,
    free_at: Ticks,
    /// The port, a running number and the length of each packet that waits.
    lanes: [VecDeque<(u16, u64, u32)>; 3],
    numbered: u64,
    entered: [u32; 3],
    last_sent: HashMap<u16, u64>,
    sent_bytes: HashMap<u16, u32>,
}

impl Model {
    fn new() -> Self {
        let millis = |count: f64| Seconds(count / 1e3).ticks();
        let isolation = Isolation {
            first_terms: Terms::new(Class::New, Rate(1e6).byte_time(), false),
            young_bytes: 10_000,
            young_burst: millis(100.0),
            exposing_debt: millis(10.0),
            credit: millis(50.0),
            long: millis(15.0),
            deep: millis(40.0),
            ..Isolation::zeroed()
        };
        let mut plan = Plan { isolation, floor: millis(5.0), ..frames::plan(Shape::flat(1.0), RATE) };
        plan.flags = plan.flags.with(Flags::ACCOUNTS, true).with(Flags::LANES, true);
        let shared = Box::new(Shared::zeroed());
        // SAFETY: this thread is the only one that knows of `shared`.
        unsafe { shared.plans.publish(&plan) };
        let (now, free_at) = (Seconds(100.0).ticks(), Ticks(0));
        let (lanes, last_sent, sent_bytes) = Default::default();
        Self { shared, now, free_at, lanes, numbered: 0, entered: [0; 3], last_sent, sent_bytes }
    }

    /// Lets `gap` pass, and then offers a packet. Fails if the link sends a flow out of order.
    fn offer(&mut self, gap: f64, port: u16, bytes: usize) -> (Verdict, &aqm_common::accounts::Account) {
        self.now.0 += Seconds(gap).ticks().0;
        while self.free_at <= self.now {
            let Some((port, number, bytes)) = self.lanes.iter_mut().find_map(VecDeque::pop_front) else {
                self.free_at = self.now;
                break;
            };
            assert!(self.last_sent.insert(port, number) < Some(number), "flow {port} was reordered");
            *self.sent_bytes.entry(port).or_default() += bytes;
            self.free_at.0 += RATE.byte_time().of(bytes).0;
        }
        let frame = Prioritised(frames::data(port, 0, bytes), Cell::new(0));
        let outcome = decide(&self.shared, &mut Counters::default(), &frame, self.now, || 0);
        if outcome.verdict != Verdict::Drop {
            let lane = [Lane::FAST, Lane::MIDDLE, Lane::SLOW]
                .iter()
                .position(|lane| lane.priority() == frame.1.get());
            self.numbered += 1;
            self.entered[lane.unwrap()] += 1;
            self.lanes[lane.unwrap()].push_back((port, self.numbered, bytes as u32));
        }
        (outcome.verdict, self.shared.accounts.get(outcome.account))
    }
}

#[test]
fn no_flow_is_reordered_whatever_the_daemon_makes_of_it() {
    let (mut model, mut random) = (Model::new(), fastrand::Rng::with_seed(5));
    let classes = [Class::Heavy, Class::Pressed, Class::Policed, Class::Modest, Class::Light];
    for _ in 0..200_000 {
        let port =
            if random.u8(..4) == 0 { random.u16(100..) } else { random.u16(1..=6) * random.u16(1..=6) };
        let (_, account) = model.offer(random.f64() * 0.0012, port, random.usize(200..1500));
        if port < 100 && random.u8(..10) == 0 {
            let price = Rate(random.f64() * 1e6).byte_time();
            account.terms.set(Terms::new(random.choice(classes).unwrap(), price, false).0);
        }
    }
    assert!(model.entered.iter().all(|packets| *packets > 5000), "{:?}", model.entered);
}

#[test]
fn made_up_flows_neither_starve_a_heavy_flow_nor_cost_a_call_a_packet() {
    let (mut model, mut random) = (Model::new(), fastrand::Rng::with_seed(6));
    let terms = |class: Class, rate: f64| Terms::new(class, Rate(rate).byte_time(), false).0;
    let crowd = model.shared.accounts.get(aqm_common::accounts::AccountNumber::crowd(3));
    crowd.terms.set(terms(Class::Policed, 2e6));
    // Ten seconds of made-up flows at five times the link's rate, beside half of it and a call.
    for step in 0..62_500 {
        model.offer(0.000_16, random.u16(100..), 1000);
        if step % 10 == 0 {
            model.offer(0.0, 1, 1000).1.terms.set(terms(Class::Heavy, 5.5e6));
        }
        if step % 125 == 0 {
            let (verdict, account) = model.offer(0.0, 2, 200);
            assert_eq!(verdict, Verdict::Pass);
            account.terms.set(terms(Class::Light, 200e3));
        }
    }
    assert!(model.sent_bytes[&1] > 6_000_000, "{}", model.sent_bytes[&1]);
}

#[test]
fn lanes_come_and_go_with_isolation_and_leave_nothing() {
    let rig = Rig::new();
    rig.ip("link set eth0 txqueuelen 77");
    let before = rig.qdiscs();
    let mut running = rig.attach("eth0 --rate 10mbit");
    let has_lanes = || rig.qdiscs().contains("pfifo_fast");
    assert!(has_lanes() && running.status().fast_lane && rig.ip("link show eth0").contains("qlen 77"));
    for (flags, is_isolating) in [
        ("--scheme vs", false),
        ("--isolate flows", true),
        ("--isolate off", false),
        ("--isolate hosts --rate 1gbit", true),
    ] {
        rig.aqm(&format!("switch eth0 {flags}")).ok();
        assert_eq!((has_lanes(), running.status().fast_lane), (is_isolating, is_isolating), "{flags}");
        rig.assert_traffic_flows();
    }
    // A tbf without a child drops everything.
    rig.tc("qdisc del dev eth0 parent a9a0:1");
    rig.assert_traffic_flows();
    rig.aqm("detach eth0").ok();
    assert!(
        running.end(None) == Some(0)
            && rig.qdiscs() == before
            && rig.ip("link show eth0").contains("qlen 77")
    );

    rig.tc("qdisc add dev eth0 root tbf rate 10mbit burst 3000 limit 100000");
    let status = rig.attach("eth0").status();
    assert!(!status.fast_lane && status.warnings.iter().any(|warning| warning.contains("no fast lane")));
}

#[test]
fn flows_names_hosts_over_ipv6_and_behind_nat_also_with_isolation_off() {
    let rig = Rig::new();
    for (namespace, address) in [(&rig.near, "fd00::1"), (&rig.far, "fd00::2")] {
        namespace.configure(&[("ipv6/conf/eth0/disable_ipv6", "0")]).unwrap();
        namespace.batch("ip", &format!("address add {address}/64 dev eth0 nodad")).unwrap();
    }
    rig.ip("address add 198.19.0.7/32 dev lo");
    let rules = "table ip nat { chain out { type nat hook postrouting priority 100; masquerade; }; }";
    support::Ran::of(rig.near.command("nft").arg(rules)).ok();
    let sockets = [("198.19.0.7:7", "198.18.0.2:9"), ("[fd00::1]:7", "[fd00::2]:9")]
        .map(|(from, to)| (rig.near.within(|| Ok(UdpSocket::bind(from)?)).unwrap(), to));
    socket2::SockRef::from(&sockets[0].0).set_tos_v4(1 << 2).unwrap();
    let _running = rig.attach("eth0 --rate 10mbit --isolate off");

    let mut listing = Value::Null;
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            eventually("both hosts are listed", || {
                listing = serde_json::from_str(&rig.aqm("flows eth0 --json").ok()).unwrap();
                let hosts = listing["hosts"].to_string();
                hosts.contains("198.19.0.7") && hosts.contains("fd00::1")
            });
        });
        while !reader.is_finished() {
            sockets.iter().for_each(|(socket, to)| drop(socket.send_to(&[0; 900], to)));
            support::sleep(0.01);
        }
    });
    let hidden =
        listing["flows"].as_array().unwrap().iter().find(|flow| flow["host"] == "198.19.0.7").unwrap();
    assert_eq!(
        (hidden["flow"].as_str(), hidden["background"].as_bool()),
        (Some("udp 198.18.0.1:7 > 198.18.0.2:9"), Some(true))
    );
    assert!(hidden["rate_bps"].as_f64() > Some(0.0) && hidden["policed"] == false);
}
