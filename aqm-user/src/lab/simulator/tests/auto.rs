//! Finding the line's rate, and checking one that was given.

use super::*;
use crate::{
    lab::{
        follow,
        scenario::{
            builtin,
            radio::{Kind, Trace},
        },
    },
    status::Status,
    units::{Rate, Seconds},
};

/// A line of 4 to 12 Mbit/s each way, with a call in one direction. Returns its rate in kbit/s too.
fn line(random: &mut Rng, way: Direction, [warmup, end]: [u32; 2], modem: &str) -> (String, u32) {
    let rate = random.u32(4000..12_000);
    let head = format!(
        "duration = '{end}s'\nwarmup = '{warmup}s'\nmodem = {{ up = '{rate}kbit', down = '{rate}kbit', {modem} }}\n\
         call = [{{ direction = '{way}' }}]\n"
    );
    (head, rate)
}

/// The shaper's rate from `start` on, as a share of the line's first one.
fn shaped(run: &Outcome, start: f64, rank: f64) -> f64 {
    let samples = run.recording.signals.iter().filter(|sample| sample.time >= start);
    quantile(samples.map(|sample| sample.shaped_bps.unwrap() / run.rate_bps), rank).unwrap()
}

fn status(run: &Outcome) -> &Status {
    run.daemon.as_ref().unwrap()
}

fn suggested(run: &Outcome) -> f64 {
    status(run).suggested_bps.unwrap_or(0.0) / run.rate_bps
}

#[test]
fn steps_are_followed_in_each_direction() {
    let runs = Runs::of(SEEDS, |random| {
        let way = way(random);
        let (head, rate) = line(random, way, [3, 22], "");
        let [low, high] = [random.u32(40..70), random.u32(80..110)].map(|percent| rate * percent / 100);
        let steps =
            format!("event = [{{ at = '6s', {way} = '{low}kbit' }}, {{ at = '10s', {way} = '{high}kbit' }}]");
        format!("{head}{steps}\n{AUTO}\n{}", flows(random, way, 2..7, ""))
    });
    runs.hold(0.9, 0.82.., |run| run.figures.utilization);
    runs.hold(0.9, 0.9.., |run| during(run, 17.0..22.0).utilization);
    runs.hold(0.9, ..9.0, |run| run.experience.calls[0].delay_p50_ms.unwrap());
    runs.hold(0.9, ..20.0, |run| during(run, 7.5..22.0).delay_p90_ms);
}

#[test]
fn nothing_in_the_scenario_misleading_fools_it() {
    let scenario = builtin::load("misleading").unwrap();
    for case in scenario.cases.iter().map(|case| case.name.as_str()) {
        let setup = scenario.setups().into_iter().find(|setup| setup.cell.label() == case).unwrap();
        let seeds = Vec::from_iter(0..SEEDS / 4);
        let runs = Runs(side_by_side(&seeds, None, |seed| Ok(vec![outcome(&setup, *seed)?])).unwrap());
        println!("{case}");
        match case {
            "idle" | "quick-pings" => {
                runs.hold(0.9, ..=0.0, |run| shaped(run, 12.0, 1.0) - shaped(run, 12.0, 0.0));
                runs.hold(0.9, 0.8..1.12, |run| shaped(run, 12.0, 1.0));
            }
            "probes" => runs.hold(0.9, 0.7.., |run| run.figures.utilization),
            "jitter" => runs.hold(0.9, 0.8.., |run| run.figures.utilization),
            "outage" => {
                runs.hold(0.9, 0.7.., |run| shaped(run, 14.0, 0.0));
                runs.hold(0.9, 0.85.., |run| during(run, 14.0..20.0).utilization);
            }
            _ => {
                runs.hold(0.9, 0.9.., |run| run.figures.utilization);
                runs.hold(0.9, ..10.0, |run| run.figures.delay_p50_ms);
            }
        }
    }
}

#[test]
fn the_queue_of_the_other_direction_is_not_taken_for_ours() {
    // Without timestamps 92 runs in 100 hold, which takes many seeds to tell from 90.
    for (has_timestamps, seeds) in [(true, SEEDS / 2), (false, 5 * SEEDS)] {
        let runs = Runs::of(seeds, |random| {
            // Without timestamps, downloads show no round trips.
            let ours = if has_timestamps { way(random) } else { Direction::Up };
            let (other, (head, rate)) = (ours.opposite(), line(random, ours, [8, 20], "buffer = '200ms'"));
            // Nor can the two queues be told apart then, so the other must be kept short.
            let shaped = if has_timestamps { 1_000_000 } else { rate * 95 / 100 };
            let stamps = format!("timestamps = {has_timestamps}");
            format!(
                "{head}contender = [{{ name = 'vs-adaptive', flags = '--{ours}load auto --{other}load {shaped}kbit' }}]\n{}{}",
                flows(random, ours, 2..5, &format!("start = '3s'\n{stamps}")),
                flows(random, other, 2..5, &stamps)
            )
        });
        runs.hold(0.9, 0.6.., goodput);
    }
}

#[test]
fn short_transfers_on_a_moving_line_take_little_longer_than_without_a_shaper() {
    let runs = Runs::of(SEEDS, |random| {
        let (rate, seed) = (random.u32(4..8), random.u32(..));
        format!(
            "duration = '24s'\nwarmup = '4s'\n\
             modem = {{ up = '10mbit', down_radio = {{ kind = 'wander', rate = '{rate}mbit', seed = {seed} }} }}\n\
             contender = [{{ name = 'vs-adaptive', flags = '--upload auto --download auto' }}, {{ name = 'none' }}]\n{}",
            flows(random, Direction::Down, 1..2, "bytes = 600_000\ngap = '1s'")
        )
    });
    let time = |run: &Outcome| run.experience.pages[0].time_p50_ms.unwrap();
    runs.compare(0.5, ..1.4, |runs| time(&runs[0]) / time(&runs[1]));
    runs.compare(0.9, ..1.65, |runs| time(&runs[0]) / time(&runs[1]));
}

#[test]
fn made_up_radio_links_are_followed_in_both_directions() {
    let bounds = [
        (Kind::Cable, 0.95, [8.0, 15.0]),
        (Kind::Orbit, 0.92, [10.0, 25.0]),
        (Kind::Wander, 0.9, [14.0, 45.0]),
        (Kind::Fading, 0.72, [20.0, 350.0]),
    ];
    for (kind, least, [median, tail]) in bounds {
        let run = |seed: &u64| {
            let random = &mut Rng::with_seed(*seed);
            let trace = Trace::made_up(kind, Rate(1e6 * f64::from(random.u32(8..16))), *seed);
            follow::run(
                &trace,
                way(random),
                random.u8(2..6),
                Seconds(f64::from(random.u32(20..60)) / 1e3),
                *seed,
            )
        };
        let all = side_by_side(&Vec::from_iter(0..30), None, run).unwrap();
        let at =
            |rank: f64, figure: fn(&follow::Figures) -> f64| quantile(all.iter().map(figure), rank).unwrap();
        let seen = [at(0.1, |run| run.used), at(0.9, |run| run.call[0]), at(0.9, |run| run.call[1])];
        println!("{kind:?}: {seen:.3?}");
        assert!(seen[0] > least && seen[1] < median && seen[2] < tail, "{kind:?}: {seen:?}");
    }
}

#[test]
fn a_dip_is_not_saved_and_a_stale_rate_heals() {
    let after = |end: u32, start: &str, event: &str| {
        Runs::of(SEEDS / 4, |random| {
            let (head, _) = line(random, Direction::Up, [end - 4, end], "");
            let contender = format!("contender = [{{ name = 'vs-adaptive', flags = '--upload {start}' }}]");
            format!("{head}event = [{event}]\n{contender}\n{}", flows(random, Direction::Up, 2..7, ""))
        })
    };
    let dip = after(28, "auto", "{ at = '20s', up = '1mbit' }");
    dip.hold(0.9, ..1.5e6, |run| status(run).capacity_bps);
    let stale = after(14, "300kbit", "{ at = '0s', switch = '--upload auto' }");
    stale.hold(0.9, 0.9.., |run| run.figures.utilization);
}

#[test]
fn a_line_with_room_is_not_held_back_by_blips_or_jitter() {
    let runs = Runs::of(SEEDS / 2, |random| {
        let (way, jitter) = (way(random), random.u32(0..6));
        let blips = [3, 7, 11]
            .map(|at| format!("{{ at = '{at}s', delay = '40ms' }}, {{ at = '{at}.1s', delay = '0ms' }}"));
        format!(
            "duration = '14s'\nmodem = {{ up = '95mbit', down = '95mbit', jitter = '{jitter}ms' }}\nevent = [{}]\n{AUTO}\n{}",
            blips.join(", "),
            flows(random, way, 1..4, "bytes = 12_000\ngap = '20ms'")
        )
    });
    runs.hold(0.9, 0.8.., |run| shaped(run, 13.0, 0.0));
    runs.hold(0.9, ..=0.0, |run| status(run).line_capacity_bps.unwrap_or(0.0));
}

#[test]
fn pings_that_have_shown_no_queue_never_raise_the_rate() {
    let runs = Runs::of(SEEDS / 4, |random| {
        let (head, rate) = line(random, Direction::Up, [4, 14], "passes_pings = true, shape = 0.6");
        format!(
            "{head}event = [{{ at = '0s', switch = '--upload auto --probe 198.19.0.3' }}]\n\
             flood = [{{ rate = '{}kbit', start = '1s' }}]\n{FIXED}\n{}",
            2 * rate,
            flows(random, Direction::Up, 1..2, "stop = '0s'")
        )
    });
    runs.hold(1.0, ..0.601, |run| shaped(run, 0.0, 1.0));
}

#[test]
fn a_fixed_rate_that_is_too_high_gets_a_warning_and_a_slow_server_none() {
    let shaped_to = |shape: f64, more: &str| {
        Runs::of(SEEDS / 2, |random| {
            let way = way(random);
            let (head, _) = line(random, way, [4, 20], &format!("shape = {shape}"));
            format!("{head}{FIXED}\n{}{}", flows(random, way, 2..6, more), flows(random, way, 1..4, ""))
        })
    };
    shaped_to(1.2, "").hold(0.9, 0.85..1.0, suggested);
    shaped_to(0.95, "far_rate = '1mbit'").hold(0.9, ..=0.0, suggested);
    shaped_to(0.95, "").hold(1.0, ..=0.0, suggested);
}

#[test]
fn a_policer_gets_a_warning_with_a_rate_below_its_own() {
    let runs = Runs::of(SEEDS, |random| {
        let (way, contender) = (way(random), if random.bool() { AUTO } else { FIXED });
        let modem = format!("polices = true, shape = 1.2, buffer = '{}ms'", random.u32(20..100));
        format!("{}{contender}\n{}", line(random, way, [4, 16], &modem).0, flows(random, way, 2..9, ""))
    });
    runs.hold(0.9, 0.75..1.0, suggested);
}
