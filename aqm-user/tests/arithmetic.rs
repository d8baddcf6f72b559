//! The integers of the packet path against floating point, and the estimators. Needs no root.

mod support;

use aqm_common::{
    fixed::Ticks,
    flows::FlowTable,
    queue::QueueModel,
    spacing::{SignalMemory, Spacing},
    summary::Summary,
};
use aqm_user::{
    control::compile::{Scale, curve},
    estimate::{
        capacity::{CapacityEstimator, Drained},
        flows::FlowEstimator,
    },
    laws::{Bound, Line, Shape},
    units::{PacketRate, Packets, Rate, Seconds, fixed, floating},
};
use bytemuck::Zeroable;
use proptest::prelude::*;
use support::{frames, seeded};

fn rates() -> impl Strategy<Value = Rate> {
    (64e3_f64.ln()..100e9_f64.ln()).prop_map(|logarithm| Rate(logarithm.exp().round()))
}

fn lines() -> impl Strategy<Value = Line> {
    (0.0..2000.0, -1.5..2.5, -20.0..0.0_f64, -1..=1).prop_map(|(q, p, size, sign)| Line {
        q,
        p,
        slope: f64::from(sign) * size.exp(),
    })
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn the_integer_p_matches_floating_point(
        rate in rates(),
        bytes in 64.0..9000.0,
        lines in [lines(), lines(), lines()],
        (first, gap) in (-100.0..1000.0, 0.0..1000.0),
        backlogs in prop::collection::vec(prop_oneof![0.0..3000.0, 0.0..1e7], 20),
    ) {
        let shape = Shape::line(lines[0]).then(Bound::From(Packets(first)), lines[1]).then(Bound::Above(Packets(first + gap)), lines[2]);
        let scale = Scale::at(PacketRate(rate.bytes_per_second() / bytes));
        let compiled = curve(&shape, scale);
        for ticks in backlogs.into_iter().map(|backlog| scale.ticks(Packets(backlog))) {
            let (integer, exact) = (floating(compiled.at(ticks)), shape.at(scale.packets(ticks)));
            prop_assert!((integer - exact).abs() < 1e-7, "{integer} against {exact}");
        }
        prop_assert!(floating(compiled.at(Ticks(u64::MAX))) <= 1.0);
    }

    #[test]
    fn the_queue_model_matches_floating_point(rate in rates(), packets in prop::collection::vec((64..512_000_u32, 0.0..2.0_f64), 1..50)) {
        let (model, mut now, mut backlog) = (QueueModel::zeroed(), Seconds(1e8).ticks(), 0.0_f64);
        for (count, (bytes, gap)) in packets.into_iter().enumerate() {
            let time = f64::from(bytes) / rate.bytes_per_second();
            model.admit(now, rate.byte_time().of(bytes));
            now.0 += Seconds(gap * time).ticks().0;
            backlog = (backlog + time - gap * time).max(0.0);
            let tolerance = (count + 1) as f64 * 1e-9;
            prop_assert!((Seconds::from(model.backlog(now)).0 - backlog).abs() <= tolerance);
        }
    }

    /// Whatever the clock says, so also across the wrap of the coarse time.
    #[test]
    fn sliding_signals_come_evenly_at_their_rate(p in 0.02..0.5_f64, start in prop_oneof![Just((1_u64 << 46) - (1 << 33)), 0..1_u64 << 62]) {
        let spacing = Spacing::sliding(fixed(0.005), Seconds(0.2 * std::f64::consts::LN_2).ticks());
        let memory = SignalMemory::zeroed();
        let is_due = |packet: &u64| memory.is_due(&spacing, fixed(p), 1, Ticks(start + packet * Seconds(0.001).ticks().0), &|| 0);
        let signals: Vec<u64> = (0..2000).filter(is_due).filter(|packet| *packet >= 1000).collect();
        let share = signals.len() as f64 / 1000.0;
        prop_assert!((share - p).abs() < 0.006, "{share}");
        prop_assert!(signals.windows(2).all(|pair| ((pair[1] - pair[0]) as f64 - 1.0 / share).abs() < 1.0 + 0.06 / share));
    }
}

#[test]
fn mice_and_thin_streams_do_not_inflate_the_flow_count() {
    for bulk in [1_u16, 20, 500, 10_000] {
        let (table, mut estimator) = (Box::new(FlowTable::zeroed()), FlowEstimator::default());
        let plan = frames::plan(Shape::flat(0.0), Rate::MAX);
        let packets: Vec<Summary> =
            (0..20_000).map(|port| Summary::of(&frames::data(port, 0, 200)[..], &plan, 0)).collect();
        let each = (2000 / u32::from(bulk)).max(4);
        for scan in 0..80 {
            // Each tenth of a second brings 30 new mice. Ten voice calls go on all the time.
            let mice = (0..30).map(|mouse| (11_000 + 30 * scan + mouse, 10));
            let calls = (10_500..10_510).map(|port| (port, u32::from(bulk == 1) * 5));
            let mut offered = 0;
            for (port, segments) in (0..bulk).map(|port| (port, each)).chain(mice).chain(calls) {
                (0..segments).for_each(|_| _ = table.count(packets[usize::from(port)]));
                offered += u64::from(segments);
            }
            estimator.scan(&table, offered, Seconds(0.1), Seconds(0.04), PacketRate(10.0 * offered as f64));
        }
        let ratio = estimator.estimate().unwrap().0 / f64::from(bulk);
        assert!((0.8..1.25).contains(&ratio), "{bulk} flows: {ratio}");
    }
}

#[test]
fn flows_in_long_timeouts_still_count_in_a_crowd() {
    let (table, mut estimator) = (Box::new(FlowTable::zeroed()), FlowEstimator::default());
    let plan = frames::plan(Shape::flat(0.0), Rate::MAX);
    for scan in 0..600_u16 {
        let mut offered = 0;
        // Half of the flows send each second, and the others once in 14 s.
        for port in (0..500).filter(|port| (scan + port) % if *port < 250 { 10 } else { 140 } == 0) {
            let packet = Summary::of(&frames::data(port, 0, 200)[..], &plan, 0);
            (0..6).for_each(|_| _ = table.count(packet));
            offered += 6;
        }
        estimator.scan(&table, offered, Seconds(0.1), Seconds(0.015), PacketRate(1650.0));
    }
    let flows = estimator.estimate().unwrap().0;
    assert!((1.0 / 1.5..1.5).contains(&(flows / 500.0)), "{flows}");
}

#[test]
fn the_capacity_follows_the_drain_rate_both_ways() {
    let (mut estimator, stated) = (CapacityEstimator::default(), Rate(1e9));
    let mut after = |megabits: u64, backlogged: bool, ticks: u32| {
        (0..ticks).for_each(|_| {
            estimator.update(
                Drained { elapsed: Seconds(0.125), bytes: 15_625 * megabits, packets: 10 * megabits },
                backlogged,
            )
        });
        estimator.capacity(stated, false).0 / 1e6
    };
    assert_eq!(after(20, false, 9), 1000.0, "without a backlog, the drain rate says nothing");
    assert_eq!(after(20, true, 9), 20.0);
    assert_eq!(after(3, true, 1), 20.0, "one pause is outvoted");
    assert_eq!(after(10, true, 3), 10.0);
    assert_eq!(after(40, false, 2), 40.0);
}
