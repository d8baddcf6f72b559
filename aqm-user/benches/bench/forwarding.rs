//! What the program costs a router, and whether the target holds on fast links.

use crate::{
    median,
    support::{
        PROGRAM, frames,
        rig::{FAR, Rig},
    },
};
use aqm_user::{
    kernel::{
        hook::{Hook, kernel_has_tcx},
        program::Program,
    },
    lab::{Lab, namespace::Namespace, network::Mib, scenario::Scenario, scheduling::pin_to},
};
use aya::programs::TcAttachType;
use socket2::{Domain, SockAddr, Socket, Type};
use std::time::Instant;

/// A sender, a router whose `eth0` is the interface under test, and a sink.
struct Router {
    sender: Namespace,
    rig: Rig,
}

impl Router {
    fn new() -> Self {
        let (sender, rig) = (Namespace::new().unwrap(), Rig::new());
        rig.near.configure(&[("ipv4/ip_forward", "1")]).unwrap();
        rig.ip(&format!(
            "link add lan up type veth peer name eth0 netns {}\naddress add 198.18.1.1/24 dev lan",
            sender.path()
        ));
        sender
            .batch(
                "ip",
                "link set eth0 up\naddress add 198.18.1.2/24 dev eth0\nroute add default via 198.18.1.1",
            )
            .unwrap();
        Self { sender, rig }
    }

    /// Puts the baseline program on the hook, until the result is dropped.
    fn attach_floor(&self) -> Program {
        if !kernel_has_tcx() {
            self.rig.tc("qdisc add dev eth0 clsact");
        }
        let mut program = Program::load(Hook::Egress).unwrap();
        self.rig.near.within(|| Ok(program.load_baseline()?.attach("eth0", TcAttachType::Egress)?)).unwrap();
        program
    }

    /// Packets a second that reach the sink. The kernel forwards each within the call that sends it.
    fn rate(&self, cpus: usize, packets: u32, bytes: usize) -> f64 {
        // The kernel fills in the checksum. The sink has no route back for its complaints.
        let mut packet = frames::Ipv4 { tos: frames::ECT_0, ..Default::default() }
            .around(frames::UDP, &vec![0; bytes - 34]);
        packet[12..20].copy_from_slice(&[198, 18, 1, 2, 198, 18, 0, 2]);
        let arrived = || Mib::read(&self.rig.far).unwrap().sum(&["Ip:InReceives"]);
        let (before, start) = (arrived(), Instant::now());
        std::thread::scope(|scope| {
            for cpu in 0..cpus {
                let packet = &packet;
                scope.spawn(move || {
                    pin_to(cpu).unwrap();
                    self.sender.enter().unwrap();
                    let socket =
                        Socket::new(Domain::IPV4, Type::RAW, Some(libc::IPPROTO_RAW.into())).unwrap();
                    socket
                        .connect(&SockAddr::from(std::net::SocketAddr::new(FAR.parse().unwrap(), 0)))
                        .unwrap();
                    (0..packets).for_each(|_| drop(socket.send(packet)));
                });
            }
        });
        let elapsed = start.elapsed().as_secs_f64();
        (arrived() - before) as f64 / elapsed
    }
}

pub fn small_packets() {
    let (bare, managed) = (Router::new(), Router::new());
    let _running = managed.rig.attach("eth0");
    // 200 bytes is just above what counts as small, so these packets also enter the flow table.
    for (cpus, bytes) in [(1, 64), (1, 200), (2, 64), (2, 200)] {
        let rounds: Vec<[f64; 2]> =
            (0..41).map(|_| [&bare, &managed].map(|router| router.rate(cpus, 20_000, bytes))).collect();
        let (without, share) = (
            median(rounds.iter().map(|round| round[0])),
            median(rounds.iter().map(|[without, with]| with / without)),
        );
        println!("{cpus} CPU, {bytes:>3} bytes: {:.1} % of {:.2} Mpps", 100.0 * share, without / 1e6);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum OnHook {
    Nothing,
    Floor,
    Aqm,
}

/// For the guest, whose kernel has the qdiscs, and whose nanoseconds are instructions.
pub fn beside_qdiscs() {
    // An empty root pfifo or fq_codel is bypassed and runs no code; under a shaper, it takes every packet.
    for (label, shaped) in [("under a shaper", true), ("as the root, empty", false)] {
        let cost = |qdisc: &str, on_hook: OnHook| {
            let router = Router::new();
            if shaped {
                router.rig.tc("qdisc add dev eth0 root handle 1: tbf rate 10gbit burst 1m limit 1m");
            }
            router
                .rig
                .tc(&format!("qdisc add dev eth0 {} {qdisc}", if shaped { "parent 1:1" } else { "root" }));
            let _running = (on_hook == OnHook::Aqm).then(|| router.rig.attach("eth0"));
            let _floor = (on_hook == OnHook::Floor).then(|| router.attach_floor());
            median((0..25).map(|_| 1e9 / router.rate(1, 4000, 200)))
        };
        let fifo = cost("pfifo", OnHook::Nothing);
        println!("{label}: {fifo:.0} ns for each forwarded packet with a pfifo");
        for (name, qdisc, on_hook) in [
            ("floor program", "pfifo", OnHook::Floor),
            ("aqm", "pfifo", OnHook::Aqm),
            ("pie", "pie", OnHook::Nothing),
            ("fq_codel", "fq_codel", OnHook::Nothing),
            ("cake", "cake", OnHook::Nothing),
        ] {
            let time = cost(qdisc, on_hook);
            println!("  {name}: {:+.0} ns, {:.3} times as much", time - fifo, time / fifo);
        }
    }
}

pub fn fast_links() {
    let source = "duration = '15s'\nwarmup = '7s'\noffloads = true\nlink = [{ rate = '1gbit', buffer = 50000 }]\n\
        flows = [{ count = 16, rtt = '10ms', cc = 'cubic' }]\nsweep = { rate = ['1gbit', '2gbit', '5gbit', '10gbit'] }\n\
        contender = [{ name = 'vs-adaptive' }, { name = 'pfifo' }]";
    let results = Lab::new(PROGRAM).unwrap().run(&Scenario::parse("fast links", source).unwrap()).unwrap();
    for run in results.runs {
        let figures = run.figures;
        println!(
            "{:<6} {:<11} delay {:.1} ms, p99 {:.1} ms, utilisation {:.1} %, loss {:.2} %  {}",
            run.cell,
            run.scheme,
            figures.delay_mean_ms,
            figures.delay_p99_ms,
            100.0 * figures.utilization,
            100.0 * figures.loss,
            figures.flags.join("; ")
        );
    }
}
