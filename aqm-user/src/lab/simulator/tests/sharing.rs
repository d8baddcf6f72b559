//! What hosts, calls and streams get on a line with a fixed rate.

use super::*;

fn line([warmup, end]: [u32; 2], modem: &str, traffic: &str) -> String {
    format!(
        "duration = '{end}s'\nwarmup = '{warmup}s'\nmodem = {{ nat = true, {modem} }}\n{FIXED}\n{traffic}"
    )
}

/// Whatever host 1 may send into a line of this many kbit/s.
fn mischief(random: &mut Rng, rate: u32) -> String {
    let (dscp, mss) = (random.choice([0, 0, 8, 46]).unwrap(), random.choice([140, 500, 1460]).unwrap());
    let bytes = random.u32(2_000..150_000);
    match random.u8(..4) {
        0 => flows(random, Direction::Up, 1..50, &format!("host = 1\ndscp = {dscp}\nmss = {mss}")),
        1 => flows(random, Direction::Up, 5..30, &format!("host = 1\nbytes = {bytes}")),
        2 => format!(
            "[[stream]]\nhost = 1\nrate = '{}kbit'\nrtp = {}\n",
            random.u32(300..rate * 2 / 3),
            random.bool()
        ),
        _ => format!(
            "[[flood]]\nhost = 1\nrate = '{}kbit'\ndscp = {dscp}\npacket_size = {}\nflows = {}\n",
            random.u32(rate / 3..rate * 4 / 3),
            random.choice([200, 300, 1400]).unwrap(),
            random.choice([1, 20, 500, 30_000]).unwrap()
        ),
    }
}

#[test]
fn whatever_one_host_sends_another_keeps_nine_tenths_of_its_share_and_its_call() {
    let runs = Runs::of(SEEDS, |random| {
        let (rate, own) = (random.u32(4000..10_000), flows(random, Direction::Up, 2..5, "host = 2"));
        let others: String = (0..3).map(|_| mischief(random, rate)).collect();
        line(
            [4, 12],
            &format!("up = '{rate}kbit', down = '20mbit'"),
            &format!("call = [{{}}]\n{own}{others}"),
        )
    });
    runs.hold(0.9, 0.9.., |run| {
        // Its frames, with those of its call.
        (run.experience.groups[0].goodput_bps * 1514.0 / 1448.0 + 120e3) / (0.5 * 0.95 * run.rate_bps)
    });
    runs.hold(0.9, ..=0.0, |run| run.experience.calls[0].loss);
}

#[test]
fn hosts_share_alike_whatever_their_flows() {
    let runs = Runs::of(SEEDS, |random| {
        let (way, rate, hosts) = (way(random), random.u32(4..16), random.u8(2..6));
        let groups: String = (0..hosts).map(|_| flows(random, way, 1..9, "")).collect();
        line([6, 16], &format!("up = '{rate}mbit', down = '{rate}mbit'"), &groups)
    });
    runs.hold(0.9, 0.9.., |run| {
        let hosts = &run.experience.hosts;
        hosts.iter().map(|host| host.share).fold(1.0, f64::min) * hosts.len() as f64
    });
    runs.hold(0.8, 0.85.., goodput);
}

#[test]
fn streams_pass_their_own_hosts_transfers() {
    for (way, kind, p99_ms) in
        [(Direction::Up, "", 8.0), (Direction::Down, "fps = 60\nrtp = false\nkey_frame = 2", 20.0)]
    {
        let runs = Runs::of(SEEDS / 2, |random| {
            let rate = random.u32(6000..12_000);
            let stream = format!(
                "[[stream]]\nstart = '2s'\ndirection = '{way}'\nrate = '{}kbit'\n{kind}\n",
                random.u32(500..rate / 4)
            );
            let traffic = flows(random, way, 2..17, "") + &stream;
            // Many downloads that start at once keep the modem full for some seconds.
            let window = if way == Direction::Down { [6, 14] } else { [4, 12] };
            line(window, &format!("up = '{rate}kbit', down = '{rate}kbit'"), &traffic)
        });
        runs.hold(0.9, ..=0.0, |run| run.experience.streams[0].packets.loss);
        runs.hold(0.9, ..p99_ms, |run| run.experience.streams[0].packets.delay_p99_ms.unwrap());
        runs.hold(0.9, 0.6.., goodput);
    }
}

#[test]
fn downloads_that_start_neither_keep_the_modem_full_nor_leave_the_line_idle() {
    let downloads =
        |random: &mut Rng, more: &str| flows(random, Direction::Down, 2..4, &format!("host = 1\n{more}"));
    let modem = |random: &mut Rng| format!("up = '5mbit', down = '{}mbit'", random.u32(10..20));
    let together = Runs::of(SEEDS / 2, |random| {
        let traffic = downloads(random, "quic = true") + &downloads(random, "");
        line([0, 12], &modem(random), &(traffic + "[[stream]]\ndirection = 'down'\nrate = '1mbit'\n"))
    });
    together.hold(0.5, ..120.0, |run| run.experience.streams[0].packets.delay_p95_ms.unwrap());
    together.hold(0.9, ..200.0, |run| run.experience.streams[0].packets.delay_p95_ms.unwrap());
    let pages = Runs::of(SEEDS / 2, |random| {
        line(
            [4, 12],
            &modem(random),
            &(downloads(random, "") + "[[page]]\ndirection = 'down'\nbytes = 400_000\n"),
        )
    });
    pages.hold(0.9, 0.84.., goodput);
}

#[test]
fn calls_stay_clear_on_adsl() {
    let runs = Runs::of(SEEDS, |random| {
        let modem = format!(
            "up = '{}kbit', down = '{}mbit', atm = true, overhead = 40",
            random.u32(800..1200),
            random.u32(5..12)
        );
        let calls = "call = [{ packet_size = 128 }, { packet_size = 128, direction = 'down' }]";
        let [down, up] = [(Direction::Down, 1..5), (Direction::Up, 1..9)]
            .map(|(way, count)| flows(random, way, count, "host = 1"));
        line([10, 20], &modem, &format!("{calls}\n{down}{up}"))
    });
    for call in 0..2 {
        runs.hold(0.9, ..=0.0, |run| run.experience.calls[call].loss);
        runs.hold(0.8, ..43.0, |run| run.experience.calls[call].delay_p99_ms.unwrap());
    }
    runs.hold(0.9, 0.7.., goodput);
}

#[test]
fn caps_weights_and_the_background_hold_in_each_direction() {
    let under = |config: &str| {
        Runs::of(SEEDS / 2, |random| {
            let (way, rate) = (way(random), random.u32(4..12));
            let traffic = flows(random, way, 2..9, "") + &flows(random, way, 2..5, "");
            format!(
                "config = '{config}'\n{}",
                line([4, 20], &format!("up = '{rate}mbit', down = '{rate}mbit'"), &traffic)
            )
        })
    };
    // Headers take 4.4 % of the cap.
    under(r#"group = [{ name = "guests", hosts = "198.18.0.1", upload = "1mbit", download = "1mbit" }]"#)
        .hold(0.9, 0.86e6..1.01e6, |run| run.experience.groups[0].goodput_bps);
    under(r#"group = [{ name = "office", hosts = "198.18.0.1", weight = 3 }]"#)
        .hold(0.9, 0.7..0.8, |run| run.experience.groups[0].share);
    under(r#"rule = [{ host = "198.18.0.1", class = "background" }]"#)
        .hold(0.9, 0.02..0.12, |run| run.experience.groups[0].share);
}

#[test]
fn a_queue_that_was_filled_at_the_whole_rate_drains_at_a_small_share() {
    let runs = Runs::of(SEEDS / 2, |random| {
        let rate = random.u32(4..20);
        let background = flows(random, Direction::Up, 2..5, "host = 1\ndscp = 8");
        let later = flows(random, Direction::Up, 1..5, "host = 2\nstart = '1s'");
        line([8, 14], &format!("up = '{rate}mbit', down = '{rate}mbit'"), &(background + &later))
    });
    runs.hold(0.9, 0.04..0.07, |run| run.experience.groups[0].share);
}

#[test]
fn thinning_acks_leaves_room_for_both_directions_of_a_lopsided_line() {
    let runs = Runs::of(SEEDS / 2, |random| {
        let modem = format!(
            "up = '{}kbit', down = '{}mbit', ack_filter = true",
            random.u32(400..600),
            random.u32(10..14)
        );
        line(
            [4, 20],
            &modem,
            &(flows(random, Direction::Up, 1..3, "") + &flows(random, Direction::Down, 2..6, "")),
        )
    });
    runs.hold(0.9, 0.42.., |run| run.experience.goodput_up);
    runs.hold(0.9, 0.8.., |run| run.experience.goodput_down);
}
