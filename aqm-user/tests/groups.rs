//! Groups, rules, names, history and the LAN's side on a router with NAT, apart from TCP's figures.

mod support;

use nix::sys::{
    signal::Signal::{SIGHUP, SIGKILL},
    socket::{setsockopt, sockopt},
};
use serde_json::Value;
use std::{fs, net::UdpSocket, time::Duration};
use support::{
    Ran, eventually,
    home::{Chatter, FAR_V6, Home, pair},
    rig::{FAR, NEAR, Rig, nft},
};
use tempfile::NamedTempFile;

const CONFIG: &str = "upload = '20mbit'\ndownload = '20mbit'\nmetrics = 9464\n\
    [[group]]\nname = \"Anna's flat\"\nhosts = '192.168.1.11'\nupload = '9mbit'\n\
    [[rule]]\nmark = 7\nclass = 'background'\n\
    [[rule]]\nhost = '02:00:00:00:00:12'\nport = 1003\nclass = 'normal'\n";

fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

fn json(rig: &Rig, command: &str) -> Value {
    serde_json::from_str(&rig.aqm(&format!("{command} --json")).ok()).unwrap()
}

fn chatter(home: &Home) -> Chatter {
    let flows = [(0, FAR, 1000), (0, FAR_V6, 1001), (1, FAR, 1002), (1, FAR_V6, 1003), (1, FAR, 443)];
    let pairs = flows.map(|(host, address, port)| pair(&home.hosts[host], &home.rig.far, (address, port)));
    socket2::SockRef::from(&pairs[4].0).set_tos_v4(46 << 2).unwrap();
    nft(
        &home.rig.near,
        "table inet t { chain c { type filter hook forward priority 0; udp dport 1002 meta mark set 7; }; }",
    );
    Chatter::start(pairs.into())
}

#[test]
fn each_flow_has_its_group_and_class_both_ways_and_all_commands_show_it() {
    let (home, config, leases) =
        (Home::new(2), file(CONFIG), file("0 02:00:00:00:00:12 192.168.1.99 t\x1b[2Jv *\n"));
    let (rig, names) = (&home.rig, format!("--names {}", leases.path().display()));
    let running = rig.attach_line(&format!("eth0 --config {}", config.path().display()));
    let _chatter = chatter(&home);
    let expected = [
        (1000, Some("Anna's flat"), "realtime", "recognised"),
        (1001, Some("Anna's flat"), "realtime", "recognised"),
        (1002, None, "background", "rule at line 8"),
        (1003, None, "normal", "rule at line 11"),
        (443, None, "realtime", "DSCP 46"),
    ];
    eventually("each flow is treated as it should be, and each machine is one host", || {
        let listing = json(rig, &format!("flows eth0 {names}"));
        let is_listed = |&(port, group, priority, why): &(u16, Option<&str>, &str, &str)| {
            let is_it = |flow: &&Value| {
                flow["flow"].as_str().unwrap().split(' ').any(|end| end.ends_with(&format!(":{port}")))
                    && (flow["group"].as_str(), &flow["priority"], &flow["why"])
                        == (group, &priority.into(), &why.into())
            };
            listing["flows"].as_array().unwrap().iter().filter(is_it).count() == 2
        };
        let hosts = listing["hosts"].as_array().unwrap();
        let count = |address: &str, flows: u64| {
            hosts
                .iter()
                .filter(|host| host["host"] == address && host["flows"].as_u64() >= Some(flows))
                .count()
        };
        expected.iter().all(is_listed) && [count("192.168.1.11", 2), count("192.168.1.12", 3)] == [2, 2]
    });
    assert!(
        running.status().rules.iter().all(|rule| rule.flows > 0)
            && rig.aqm("status eth0").ok().contains("line 8, background")
    );
    let text = rig.aqm(&format!("flows eth0 {names}")).ok();
    assert!(text.contains("t??2Jv (192.168.1.12)") && text.contains("group Anna's flat"), "{text}");
    let mut events = running.daemon.trace(u64::MAX).unwrap().map(Result::unwrap).take(2000);
    assert!(events.any(|event| event.contains(":1002") && event.contains("rule at line 8")));

    eventually("the history has both hosts", || {
        let text = rig.aqm(&format!("history eth0 --since 1h {names}")).ok();
        text.contains("downloads, by")
            && text.contains("t??2Jv")
            && text.contains("192.168.1.11 (Anna's flat)")
    });
    let rows = json(rig, "history eth0")["directions"][1]["rows"].as_array().unwrap().clone();
    assert!(
        rows.iter()
            .any(|row| row["realtime_packets"].as_u64() > Some(0) && row["rate_bps"].as_f64() > Some(0.0))
    );
    rig.aqm("history eth0 --since 10").fails(2, "unit");
}

#[test]
fn a_real_prometheus_has_an_answer_to_each_query_of_the_dashboard() {
    let (home, config, data) = (Home::new(2), file(CONFIG), tempfile::tempdir().unwrap());
    let _running = home.rig.attach_line(&format!("eth0 --config {}", config.path().display()));
    let _chatter = chatter(&home);
    let scrape = file(
        "{global: {scrape_interval: 1s}, scrape_configs: [{job_name: aqm, static_configs: [{targets: ['127.0.0.1:9464']}]}]}",
    );
    let mut server = home.rig.near.command("prometheus");
    server.arg("--config.file").arg(scrape.path()).arg("--storage.tsdb.path").arg(data.path());
    server.arg("--web.listen-address=127.0.0.1:9090").stderr(std::process::Stdio::null());
    let _server = aqm_user::lab::namespace::Process(server.spawn().unwrap());
    let dashboard: Value = serde_json::from_str(include_str!("../../docs/grafana.json")).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries: Vec<&str> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(queries.len() > 10);
    for query in queries {
        let query =
            query.replace("$instance", ".*").replace("$interface", "eth0").replace("$__rate_interval", "1m");
        eventually(&query, || {
            let answer = Ran::of(home.rig.near.command("promtool").args([
                "query",
                "instant",
                "http://127.0.0.1:9090",
                &query,
            ]))
            .out;
            answer.contains("hook=\"egress\"") && answer.contains("hook=\"ingress\"")
        });
    }
}

/// Sends a burst, and waits for all of it.
fn assert_arrives((client, server): &(UdpSocket, UdpSocket), packets: usize, meanwhile: impl FnOnce()) {
    setsockopt(client, sockopt::SndBufForce, &(8 << 20)).unwrap();
    setsockopt(server, sockopt::RcvBufForce, &(8 << 20)).unwrap();
    server.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    (0..packets).for_each(|_| drop(client.send(&[0; 1000])));
    meanwhile();
    assert_eq!((0..packets).take_while(|_| server.recv(&mut [0; 1000]).is_ok()).count(), packets);
}

#[test]
fn a_reload_loses_no_queued_packet_and_a_mistake_changes_nothing() {
    let group = |name: &str, cap: &str| {
        format!(
            "upload = '200kbit'\nscheme = 'droptail'\ntarget = '500p'\n[[group]]\nname = '{name}'\nhosts = '{NEAR}'\nupload = '{cap}'\n"
        )
    };
    let (rig, config) = (Rig::new(), file(&group("first", "100kbit")));
    let running = rig.attach(&format!("eth0 --config {}", config.path().display()));
    let reload = |text: &str, words: &str| {
        fs::write(&config, text).unwrap();
        running.process.signal(SIGHUP);
        running.await_log(words);
    };
    rig.assert_traffic_flows();
    let hidden = "[[rule]]\nclass = 'normal'\n[[rule]]\nport = 53\nclass = 'realtime'";
    assert_arrives(&rig.sockets(), 60, || {
        reload(&(group("second", "150kbit") + hidden), "line 10 never matches")
    });
    reload(&group("third", "fast"), "line 7: upload is `fast`");
    assert!(running.status().groups.keys().map(|name| &**name).eq(["second"]));
}

#[test]
fn on_the_lans_side_only_what_crosses_the_line_is_shaped_and_nothing_is_left() {
    let (home, guest) = (Home::new(1), aqm_user::lab::namespace::Namespace::new().unwrap());
    let (rig, host) = (&home.rig, &home.hosts[0]);
    rig.ip(&format!(
        "link add guest up type veth peer name eth0 netns {}\naddress add 192.168.2.1/24 dev guest",
        guest.path()
    ));
    guest
        .batch(
            "ip",
            "link set eth0 up\naddress add 192.168.2.2/24 dev eth0\nroute add default via 192.168.2.1",
        )
        .unwrap();
    let before = rig.qdiscs();
    rig.aqm("attach br-lan --side lan --upload auto").fails(2, "give fixed rates");
    for firewall in [
        "flush table ip nat",
        "table netdev t { chain c { type filter hook ingress device br-lan priority 0; }; }",
    ] {
        nft(&rig.near, firewall);
        let mut running = rig.attach_line("br-lan --side lan --upload 1mbit --download 2mbit");
        let offered = |hook: &str| {
            json(rig, &format!("status br-lan --hook {hook}"))["offered_bytes"].as_u64().unwrap()
        };
        let local = [(&rig.near, NEAR), (&rig.near, "fd00:1::1"), (&guest, "192.168.2.2")]
            .map(|(to, address)| pair(host, to, (address, 0)));
        local
            .iter()
            .chain(&[pair(&guest, host, ("192.168.1.11", 0)), pair(&rig.near, host, ("fd00:1::11", 0))])
            .for_each(|pair| assert_arrives(pair, 50, || ()));
        assert!(offered("egress") + offered("ingress") < 5000);

        let chatter = Chatter::start(vec![pair(host, &rig.far, (FAR, 0)), pair(host, &rig.far, (FAR_V6, 0))]);
        eventually("the host is found in both directions", || {
            let hosts = json(rig, "flows br-lan")["hosts"].as_array().unwrap().clone();
            let is_found = |(hook, way): (&str, &str)| {
                hosts.iter().any(|one| {
                    one["hook"] == hook
                        && one["direction"] == way
                        && one["host"] == "192.168.1.11"
                        && one["flows"] == 2
                })
            };
            is_found(("egress", "down")) && is_found(("ingress", "up"))
        });
        assert_eq!(json(rig, "status br-lan --hook egress")["capacity_bps"], 2e6);
        rig.aqm("switch br-lan --side wan").fails(2, "attach again");
        drop(chatter);
        running.end(Some(SIGKILL));
        assert_arrives(&pair(host, &rig.far, (FAR, 0)), 5, || ());
        rig.aqm("detach br-lan").ok();
        assert_eq!((rig.qdiscs(), rig.ip("link show type ifb")), (before.clone(), String::new()));
    }
}
