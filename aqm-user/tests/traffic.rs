//! The default law on real TCP, through the real daemon. Runs in the guest.

mod support;

use support::experiment::*;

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
            assert!(flooded.utilization > 0.95 && share > 0.8, "{flooded:?}, and then TCP had {share}");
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
