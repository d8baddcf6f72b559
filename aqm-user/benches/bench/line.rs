//! The router's instructions for a byte of real TCP, in both directions and behind NAT. For the guest, whose
//! nanoseconds are instructions.

use crate::{
    hosts::{HostClock, Traffic},
    qdiscs::idle_nanos,
    support::{
        require_guest,
        rig::{FAR, Rig, Running, nft},
    },
};
use aqm_user::{
    estimate::quantile,
    lab::{namespace::Namespace, network::Mib},
};
use std::time::Instant;

#[derive(Clone, Copy)]
struct Row {
    name: &'static str,
    megabits: u32,
    hosts: u8,
    /// The most in one of the hosts' packets.
    segments: u32,
    segment_bytes: u32,
    overhead: Option<u32>,
    has_auto: bool,
}

const USUAL: Row = Row {
    name: "500",
    megabits: 500,
    hosts: 1,
    segments: 16,
    segment_bytes: 1460,
    overhead: None,
    has_auto: false,
};
const ROWS: [Row; 7] = [
    Row { name: "40", megabits: 40, ..USUAL },
    Row { has_auto: true, ..USUAL },
    Row { name: "1000", megabits: 1000, ..USUAL },
    Row { name: "framing", overhead: Some(38), ..USUAL },
    // Their windows make small packets, of which 500 Mbit/s would fill the guest's CPU under CAKE.
    Row { name: "hosts", megabits: 250, hosts: 32, ..USUAL },
    Row { name: "single", megabits: 100, segments: 1, has_auto: true, ..USUAL },
    Row { name: "small", megabits: 60, segments: 1, segment_bytes: 400, ..USUAL },
];
/// Without it, TCP's windows would be a few packets, and their size would depend on the shaper.
const PATH: &str = "qdisc add dev eth0 root netem delay 10ms limit 100000";
/// In seconds. The window lies between two checks of a fixed rate, and the cycle holds one of them.
const WARM_UP: f64 = 3.0;
const WINDOW: f64 = 2.0;
const CYCLE: f64 = 14.5;

struct Line {
    daemon: Option<Running>,
    rig: Rig,
    lan: Namespace,
}

#[derive(Clone, Copy)]
struct Figures {
    /// Instructions for a byte: all but the hosts' TCP, that, and the hosts' program with all that interrupts it.
    rest: f64,
    hosts: f64,
    program: f64,
    /// The daemon's part of `rest`, with all that interrupts it.
    daemon: f64,
    /// The bytes delivered for each packet that was forwarded, ACKs included.
    packet_bytes: f64,
    goodput: f64,
    call_p99_ms: f64,
    is_cpu_full: bool,
}

impl Line {
    fn new(row: Row) -> Self {
        let (rig, lan) = (Rig::new(), Namespace::new().unwrap());
        rig.near.configure(&[("ipv4/ip_forward", "1")]).unwrap();
        let veth = format!("link add lan up type veth peer name eth0 netns {}", lan.path());
        rig.ip(&format!("{veth}\naddress add 192.168.1.1/24 dev lan"));
        let addresses: String =
            (11..11 + row.hosts).map(|host| format!("address add 192.168.1.{host}/24 dev eth0\n")).collect();
        let offloads = format!("link set eth0 up gso_max_segs {}", row.segments);
        lan.batch("ip", &format!("link set lo up\n{offloads}\n{addresses}route add default via 192.168.1.1"))
            .unwrap();
        rig.far.batch("ip", &offloads).unwrap();
        rig.far.batch("tc", PATH).unwrap();
        for host in [&lan, &rig.far] {
            host.configure(&[("ipv4/tcp_min_tso_segs", &row.segments.to_string())]).unwrap();
        }
        nft(
            &rig.near,
            "table ip nat { chain out { type nat hook postrouting priority 100; oifname eth0 masquerade; }; }",
        );
        Self { daemon: None, rig, lan }
    }

    /// `qdiscs` are the lines for `tc qdisc add dev DEVICE`, or for `tc class add`.
    fn with_qdiscs(row: Row, qdiscs: impl Fn(&str) -> String) -> Self {
        let line = Self::new(row);
        line.rig.ip("link add arrivals up type ifb");
        line.rig.tc(&format!(
            "{}\n{}\nqdisc add dev eth0 ingress\n\
             filter add dev eth0 ingress u32 match u32 0 0 action mirred egress redirect dev arrivals",
            qdiscs("eth0"),
            qdiscs("arrivals")
        ));
        line
    }

    fn measure(&self, row: Row, clock: &mut HostClock, seconds: f64) -> Figures {
        [&self.lan, &self.rig.far].into_iter().for_each(|host| clock.watch(host));
        let mut traffic =
            Traffic::start([&self.lan, &self.rig.far], FAR, row.hosts, row.megabits, row.segment_bytes);
        traffic.run(WARM_UP);
        let forwarded = || Mib::read(&self.rig.near).unwrap().sum(&["Ip:ForwDatagrams"]) as f64;
        let daemon = || 1e9 * self.daemon.as_ref().map_or(0.0, Running::cpu_seconds);
        let (packets, daemon_before) = (forwarded(), daemon());
        let (start, idle, hosts) = (Instant::now(), idle_nanos(), clock.nanos());
        traffic.take();
        traffic.run(seconds);
        let (later, idle, elapsed) = (clock.nanos(), idle_nanos() - idle, start.elapsed());
        let [hosts, program] = [0, 1].map(|part| later[part] - hosts[part]);
        let (bytes, delays) = traffic.take();
        Figures {
            rest: (elapsed.as_nanos() as f64 - idle - hosts) / bytes,
            hosts: hosts / bytes,
            program: program / bytes,
            daemon: (daemon() - daemon_before) / bytes,
            packet_bytes: bytes / (forwarded() - packets),
            is_cpu_full: idle < 0.1 * elapsed.as_nanos() as f64,
            goodput: 8.0 * bytes / elapsed.as_secs_f64() / (2e6 * f64::from(row.megabits)),
            call_p99_ms: 1e3 * quantile(delays, 0.99).unwrap_or(f64::NAN),
        }
    }
}

fn run_row(row: Row, clock: &mut HostClock, is_brief: bool) {
    let (rate, burst) = (format!("{}mbit", row.megabits), row.megabits * 125);
    let framing = |flag: &str, less: u32| {
        row.overhead.map(|bytes| format!("{flag} {}", bytes - less)).unwrap_or_default()
    };
    let mut peer =
        |qdiscs: &dyn Fn(&str) -> String| Line::with_qdiscs(row, qdiscs).measure(row, clock, WINDOW);
    let of_frame = framing("overhead", 14);
    let plain = peer(&|device| {
        // A tbf cuts up what is larger than its bucket.
        let burst = 2 * burst.max(row.segments * 1514);
        format!("qdisc add dev {device} root tbf rate {rate} burst {burst} latency 250ms {of_frame}")
    });
    let cake = |splits: &str, device: &str| {
        let way = if device == "eth0" { "dual-srchost" } else { "dual-dsthost ingress besteffort" };
        format!(
            "qdisc add dev {device} root cake bandwidth {rate} nat {way} {splits} {}",
            framing("overhead", 0)
        )
    };
    let sqm = |device: &str| {
        format!(
            "qdisc add dev {device} root handle 1: htb default 10\n\
             class add dev {device} parent 1: classid 1:1 htb rate {rate} burst {burst} cburst {burst} quantum {burst} {of_frame}\n\
             class add dev {device} parent 1:1 classid 1:10 htb rate {rate} burst {burst} cburst {burst} quantum {burst} {of_frame}\n\
             qdisc add dev {device} parent 1:10 fq_codel"
        )
    };
    let whole = peer(&|device| cake("no-split-gso", device));
    let [sqm, split] = [&sqm as &dyn Fn(&str) -> String, &|device| cake("split-gso", device)]
        .map(|qdiscs| (!is_brief).then(|| peer(qdiscs)));
    let cheaper = split.filter(|split| split.rest < whole.rest && !split.is_cpu_full).unwrap_or(whole);
    let report = |name: &str,
                  Figures {
                      rest, hosts, daemon, packet_bytes, goodput, call_p99_ms, is_cpu_full, ..
                  }: Figures| {
        // The program does the same for a byte under any shaper. Its clock would also take off what interrupts it.
        let (router, ratio) =
            (rest - plain.program.min(whole.program), (rest - plain.rest) / (cheaper.rest - plain.rest));
        let (goodput, flag) = (100.0 * goodput, if is_cpu_full { "  the CPU was full" } else { "" });
        println!(
            "{:<8} {name:<18} {router:>7.3} {ratio:>6.2} {daemon:>7.3} {hosts:>7.3} {packet_bytes:>7.0} {goodput:>8.1} {call_p99_ms:>7.2}{flag}",
            row.name
        );
    };
    for (name, figures) in
        [("tbf", Some(plain)), ("htb, fq_codel", sqm), ("cake", split), ("cake no-split-gso", Some(whole))]
    {
        figures.inspect(|figures| report(name, *figures));
    }
    for (name, rate) in [("aqm", rate.clone()), ("aqm, auto", format!("auto:1mbit..{rate}"))]
        .iter()
        .take(1 + usize::from(row.has_auto))
    {
        let mut line = Line::new(row);
        let flags = format!("eth0 --upload {rate} --download {rate} {}", framing("--overhead", 0));
        line.daemon = Some(line.rig.attach_line(&flags));
        report(name, line.measure(row, clock, if *name == "aqm" && !is_brief { CYCLE } else { WINDOW }));
    }
}

/// `words` may name rows. `brief` leaves two peers out, and measures aqm between two checks of the rate and not over
/// a whole cycle.
pub fn run(words: &[&str]) {
    require_guest();
    let mut clock = HostClock::new();
    let wants_all = ROWS.iter().all(|row| !words.contains(&row.name));
    println!(
        "Instructions for a byte. `added` is what is added to the tbf, against what the cheaper CAKE adds."
    );
    println!("row      shaper              router  added  daemon   hosts  packet  goodput  p99 ms");
    for row in ROWS.into_iter().filter(|row| wants_all || words.contains(&row.name)) {
        run_row(row, &mut clock, words.contains(&"brief"));
    }
}
