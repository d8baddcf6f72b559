//! Real TCP through the real daemon, judged by the kernel's counters.

mod support;

use aqm_user::{
    kernel::{link::Link, netlink::Netlink, qdisc},
    lab::{
        builtin, delay_line::DelayLine, figures::Figures, hypervisor::KeepAwake, namespace::Process,
        results::Outcome,
    },
    laws::SCHEMES,
};
use std::{
    ops::Range,
    process::Stdio,
    time::{Duration, Instant},
};
use support::{
    Ran, eventually, experiments,
    rig::{FAR, NEAR, Rig},
    sleep,
};

/// Eight CUBIC flows at 40 ms. `more` continues their table.
fn dumbbell(head: &str, rate: &str, more: &str) -> String {
    format!(
        "{head}\n[[link]]\nrate = '{rate}'\nbuffer = 1000\n[[flows]]\ncount = 8\nrtt = '40ms'\ncc = 'cubic'\n{more}"
    )
}

fn contenders(names: &[&str]) -> String {
    names.iter().map(|name| format!("\n[[contender]]\nname = '{name}'\n")).collect()
}

const SHORT: &str = "duration = '16s'\nwarmup = '7s'";
const DEFAULT: &str = "\n[[contender]]\nname = 'vs-adaptive'\n";

fn during(run: &Outcome, window: Range<f64>) -> Figures {
    run.recording.figures(&run.setup.scenario, window)
}

/// What the link fails to send while packets wait is the machine's fault, not the law's.
fn busy(figures: &Figures) -> f64 {
    figures.utilization.max(figures.backlogged)
}

#[track_caller]
fn assert_holds(runs: &[Outcome], delay_ms: Range<f64>, utilization: f64) {
    for Outcome { scheme, cell, figures, .. } in runs {
        assert!(
            delay_ms.contains(&figures.delay_mean_ms) && busy(figures) >= utilization,
            "{scheme} {cell}: {figures:?}"
        );
    }
}

#[test]
fn yan_steady_matches_the_paper_and_vs_adaptive_meets_the_target() {
    let source = builtin::SCENARIOS.iter().find(|(name, _)| *name == "yan-steady").unwrap().1;
    experiments([&format!("duration = '45s'\nwarmup = '15s'\n{source}")], |[runs]| {
        let [vs, fifo, adaptive] = ["vs", "droptail", "vs-adaptive"]
            .map(|name| &runs.iter().find(|run| run.scheme == name).unwrap().figures);
        assert!((60.0..170.0).contains(&vs.queue_mean_pkts) && busy(vs) >= 0.94 && vs.loss < 0.02);
        assert!(fifo.queue_mean_pkts > 240.0 && fifo.loss > 0.03 && fifo.marks == 0.0);
        assert!((145.0..155.0).contains(&adaptive.queue_mean_pkts) && adaptive.queue_sd_pkts <= 20.0);
        assert!(busy(adaptive) >= 0.99 && adaptive.loss < 0.005);
    });
}

#[test]
fn the_papers_laws_need_no_constants() {
    let source = dumbbell(
        SHORT,
        "20mbit",
        &format!("[sweep]\nflows = [8, 32]{}", contenders(&["vs", "observer", "pi-aw"])),
    );
    experiments([&source], |[runs]| assert_holds(runs, 0.0..15.0, 0.9));
}

#[test]
fn the_default_holds_the_target_and_knows_flows_and_rtt() {
    let cells = "[[cell]]\nflows = 1\nrtt = '10ms'\n[[cell]]\nflows = 64\nrtt = '10ms'\n[[cell]]\necn = false\n[[cell]]\nflows = 100\nrtt = '160ms'";
    let mice = "[[flows]]\ncount = 20\nrtt = '40ms'\nbytes = 15000\npause = '500ms'";
    let sources = [cells, mice].map(|more| dumbbell(SHORT, "20mbit", &format!("{more}{DEFAULT}")));
    experiments([&sources[0], &sources[1]], |[steady, with_mice]| {
        assert_holds(steady, 3.5..7.0, 0.95);
        // Each mouse is a burst of more than the target, which costs PIE as much throughput.
        assert_holds(with_mice, 3.5..8.0, 0.88);
        for run in steady.iter().chain(with_mice) {
            let status = run.daemon.as_ref().unwrap();
            let ratios = [status.flows / f64::from(run.flows), status.rtt_ms / run.rtt_ms];
            assert!(ratios.iter().all(|ratio| (1.0 / 1.5..1.5).contains(ratio)), "{}: {status:?}", run.cell);
        }
    });
}

#[test]
fn switching_through_every_scheme_keeps_the_link_busy() {
    let published = || SCHEMES.iter().skip(1).zip((4..).step_by(2));
    let events: String = published()
        .map(|(scheme, at)| format!("[[event]]\nat = '{at}s'\nswitch = '--scheme {}'\n", scheme.name))
        .collect();
    let source = dumbbell(
        "duration = '26s'\nwarmup = '4s'",
        "20mbit",
        &format!("[sweep]\nflows = [16]\necn = [true, false]\n{events}{DEFAULT}"),
    );
    experiments([&source], |[runs]| {
        for (run, (scheme, at)) in runs.iter().flat_map(|run| published().map(move |spell| (run, spell))) {
            let utilization = busy(&during(run, f64::from(at)..f64::from(at + 2)));
            assert!(utilization >= 0.6, "{} {}: {utilization}", scheme.name, run.cell);
        }
        assert_eq!(runs[0].daemon.as_ref().unwrap().scheme, "droptail");
    });
}

#[test]
fn after_an_idle_spell_pi_plain_overflows_and_pi_aw_does_not() {
    let flags = "flags = '--flows 100 --rtt 50ms --set kp=0.0015 --set ki=0.001'";
    let source = format!(
        "duration = '18s'\npacket_size = 1000\ntarget = '50p'\n[[link]]\nrate = '15mbit'\nbuffer = 100\n\
         [[flows]]\ncount = 50\nrtt = '50ms'\nstart = '10s'\n{}{flags}{}{flags}",
        contenders(&["pi-plain"]),
        contenders(&["pi-aw"]),
    );
    experiments([&source], |[runs]| {
        let (plain, compensated) = (during(&runs[0], 13.0..18.0), during(&runs[1], 13.0..18.0));
        assert!(plain.queue_mean_pkts > 80.0 && plain.loss > 0.03, "{plain:?}");
        assert!(compensated.queue_mean_pkts < 70.0 && compensated.loss < plain.loss / 2.0, "{compensated:?}");
    });
}

#[test]
fn floods_and_bbr_are_held_and_tcp_comes_back() {
    let head = "duration = '18s'\nwarmup = '4s'";
    let flood = |kind: &str, scheme: &str| {
        dumbbell(
            head,
            "6mbit",
            &format!(
                "[[flood]]\nrate = '12mbit'\nstart = '5s'\nstop = '12s'\n{kind}{}",
                contenders(&[scheme])
            ),
        )
    };
    let [marked, plain, small] =
        ["ecn = true", "", "packet_size = 100"].map(|kind| flood(kind, "vs-adaptive"));
    let bbr = dumbbell(head, "10mbit", &format!("[sweep]\ncc = ['bbr']\necn = [true, false]{DEFAULT}"));
    experiments([&marked, &plain, &small, &flood("ecn = true", "pi-aw"), &bbr], |[floods @ .., bbr]| {
        for run in floods.into_iter().flatten() {
            let (flooded, share) =
                (during(run, 5.0..12.0), run.recording.tcp_share(&run.setup.scenario, 14.5..15.5));
            assert!(
                flooded.delay_mean_ms < 25.0
                    || run.scheme == "pi-aw" && during(run, 7.0..12.0).delay_mean_ms < 25.0,
                "{flooded:?}"
            );
            assert!(busy(&flooded) > 0.95 && share > 0.8, "{flooded:?}, and then TCP had {share}");
        }
        assert_holds(bbr, 0.0..25.0, 0.9);
    });
}

#[test]
fn the_target_holds_with_offloads_local_sockets_and_jumbo_frames() {
    let offloads = format!("{SHORT}\noffloads = true");
    let forwarded = dumbbell(&offloads, "50mbit", DEFAULT);
    let local =
        dumbbell(&offloads, "20mbit", &format!("local = true\n[sweep]\necn = [true, false]{DEFAULT}"));
    let jumbo = dumbbell(&format!("{offloads}\npacket_size = 9014"), "100mbit", DEFAULT);
    experiments([&forwarded, &local, &jumbo], |groups| {
        groups.into_iter().for_each(|runs| assert_holds(runs, 2.0..7.5, 0.92))
    });
}

#[test]
fn downloads_are_held_in_front_of_a_bloated_link() {
    let hook = |name: &str| {
        format!(
            "[[contender]]\nname = '{name}'\nflags = '--scheme vs-adaptive --hook {name} --rate 20mbit'\n"
        )
    };
    let source = dumbbell(
        SHORT,
        "21mbit",
        &format!("[sweep]\necn = [true, false]\n{}{}", hook("ingress"), hook("xdp")),
    );
    experiments([&source], |[runs]| {
        assert_holds(runs, 0.0..10.0, 0.0);
        assert!(
            runs.iter().all(|run| run.figures.utilization * (1.0 - run.figures.loss) * 21.0 >= 0.9 * 20.0)
        );
    });
}

#[test]
fn the_target_is_regained_after_a_step() {
    let halved = dumbbell(SHORT, "20mbit", &format!("[[event]]\nat = '9s'\nrate = '10mbit'{DEFAULT}"));
    let crowded = dumbbell(
        SHORT,
        "20mbit",
        &format!("[[flows]]\ncount = 24\nrtt = '40ms'\ncc = 'cubic'\nstart = '9s'{DEFAULT}"),
    );
    experiments([&halved, &crowded], |groups| {
        assert!(
            groups
                .into_iter()
                .flatten()
                .all(|run| run.figures.settling_s.is_some_and(|seconds| seconds < 2.0))
        );
        assert_eq!(groups[0][0].daemon.as_ref().unwrap().capacity_bps, 10e6);
    });
}

/// The operator's command on a bare veth, with a sender that is not the lab's.
#[test]
fn vs_with_only_a_rate_holds_iperf3() {
    let _turn = support::one_experiment_at_a_time();
    let _awake = KeepAwake::if_virtual();
    let rig = Rig::new();
    let _line =
        DelayLine::start((&rig.far, "held"), (&rig.near, "released"), Duration::from_millis(40)).unwrap();
    rig.far.batch("ip", &format!("route add {NEAR} dev held")).unwrap();
    let _running = rig.attach("eth0 --scheme vs --rate 20mbit");
    let _server = Process(
        rig.far.command("iperf3").args(["-s", "-1", "-B", FAR]).stdout(Stdio::null()).spawn().unwrap(),
    );
    eventually("iperf3 listens", || Ran::of(rig.far.command("ss").arg("-ltn")).ok().contains(":5201"));
    let _client = Process(
        rig.near
            .command("iperf3")
            .args(["-c", FAR, "-C", "cubic", "-P", "8", "-t", "30"])
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );

    let mut netlink = rig.near.within(|| Ok(Netlink::open()?)).unwrap();
    let index = Link::require(&mut netlink, &"eth0".parse().unwrap()).unwrap().index;
    let mut stats = |pause: f64| {
        sleep(pause);
        qdisc::root(&mut netlink, index).unwrap().stats
    };
    let (first, start) = (stats(6.0), Instant::now());
    let delay_ms = (0..600).map(|_| f64::from(stats(0.023).backlog_bytes) / 2500.0).sum::<f64>() / 600.0;
    let utilization =
        (stats(0.0).sent_bytes - first.sent_bytes) as f64 / 2.5e6 / start.elapsed().as_secs_f64();
    println!("mean delay {delay_ms:.1} ms, utilisation {utilization:.3}");
    assert!(delay_ms < 20.0 && utilization > 0.8);
}
