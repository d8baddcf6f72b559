//! What the program costs a router, and whether the target holds on fast links.

use crate::{median, router::Router, support::PROGRAM};
use aqm_user::lab::{Lab, scenario::Scenario, scheduling::pin_to};
use std::time::Instant;

impl Router {
    /// Packets a second that reach the sink. The kernel forwards each within the call that sends it.
    fn rate(&self, cpus: usize, packets: u32, bytes: usize) -> f64 {
        let arrived = || self.arrived();
        let (before, start) = (arrived(), Instant::now());
        std::thread::scope(|scope| {
            for cpu in 0..cpus {
                let packet = Self::packet_from(cpu as u8, cpu as u8, bytes);
                scope.spawn(move || {
                    pin_to(cpu).unwrap();
                    let socket = self.socket();
                    (0..packets).for_each(|_| drop(socket.send(&packet)));
                });
            }
        });
        let elapsed = start.elapsed().as_secs_f64();
        (arrived() - before) as f64 / elapsed
    }
}

/// Each CPU forwards for a host of its own. No rate is reached, so this is the cost of passing a packet.
pub fn small_packets() {
    let routers = [(); 4].map(|()| Router::new());
    routers[1].rig.tc("qdisc add dev eth0 root tbf rate 50gbit burst 12m limit 99m");
    let _running = [
        routers[2].rig.attach("eth0 --rate 50gbit"),
        routers[3].rig.attach("lan --hook ingress --rate 50gbit"),
    ];
    let round = |_| routers.each_ref().map(|router| [1, 2].map(|cpus| router.rate(cpus, 20_000, 200)));
    let rounds: Vec<[[f64; 2]; 4]> = (0..61).map(round).collect();
    println!("Packets a second, against those of one CPU with no shaper.");
    for (index, name) in ["no shaper", "a plain tbf", "real queue", "virtual queue"].into_iter().enumerate() {
        let [one, two] =
            [0, 1].map(|cpus| median(rounds.iter().map(|round| round[index][cpus] / round[0][0])));
        println!("{name:<14} {one:.2} with one CPU, {two:.2} with two");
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
