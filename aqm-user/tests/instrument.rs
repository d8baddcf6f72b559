//! The lab's lines and its traffic, against arithmetic. Runs in the guest.

mod support;

use aqm_user::lab::{results::Outcome, scenario::Direction};
use support::experiment::{assert_in, experiments};

/// A group is required, so this one stops as it starts.
const NO_FLOWS: &str = "flows = [{ count = 1, rtt = '20ms', stop = '0s' }]";
const SHORT: &str = "duration = '5s'\nwarmup = '2s'";

#[track_caller]
fn assert_near(measured: impl Into<Option<f64>>, expected: f64, tolerance: f64) {
    assert_in(measured, expected - tolerance..=expected + tolerance);
}

fn unshaped(modem: &str, traffic: &str) -> String {
    format!("{SHORT}\nmodem = {{ {modem} }}\ncontender = [{{ name = 'none' }}]\n{traffic}")
}

#[test]
fn a_sparse_packet_waits_for_the_one_that_is_on_the_line() {
    // Large packets of 20 ms leave gaps of 2 ms, and the call's own take 1 ms.
    let traffic = format!(
        "{NO_FLOWS}\nflood = [{{ rate = '545454bit', packet_size = 1500 }}]\ncall = [{{ packet_size = 75, interval = '47ms' }}]"
    );
    let link = format!(
        "{SHORT}\nlink = [{{ rate = '600kbit', buffer = 9 }}]\ncontender = [{{ name = 'pfifo' }}]\n{traffic}"
    );
    experiments([&unshaped("up = '600kbit', down = '600kbit'", &traffic), &link], |groups| {
        for call in groups.map(|runs| &runs[0].experience.calls[0]) {
            assert_near(call.delay_p50_ms, 10.0, 1.1);
            assert_near(call.delay_p99_ms, 20.5, 0.7);
        }
    });
}

#[test]
fn a_burst_takes_as_long_as_its_framed_bytes() {
    let stream = "stream = [{ direction = 'down', rate = '500kbit', fps = 5, pace = 0, key_frame = 1, deadline = '60ms' }]";
    let modem = "up = '1mbit', down = '2mbit', atm = true, overhead = 40, nat = true";
    experiments([&unshaped(modem, &format!("{NO_FLOWS}\n{stream}"))], |[runs]| {
        let record = serde_json::to_value(&runs[0].recording).unwrap()["streams"][0].take();
        let number = |value: &serde_json::Value| value.as_f64().unwrap();
        let frames = record["frames"].as_array().unwrap();
        let late = frames[10..].iter().filter(|frame| {
            let (first, end) = (number(&frame["packets"]["start"]), number(&frame["packets"]["end"]));
            let cells = ((number(&frame["packet_bytes"]) - 14.0 + 40.0) / 48.0).ceil();
            let delay = number(&record["packets"][end as usize - 1]["delay"]);
            assert_near(delay, (end - first) * cells * 53.0 * 8.0 / 2e6, 0.0005);
            delay > 0.06
        });
        let figures = &runs[0].experience.streams[0];
        assert_near(figures.frames_late, late.count() as f64 / 15.0, 1e-9);
        assert!(frames.len() == 25 && figures.frames_broken == 0.0 && figures.frames_late > 0.0);
    });
}

#[test]
fn a_radio_carries_what_its_trace_allows() {
    let file = tempfile::NamedTempFile::new().unwrap();
    // 2.4 Mbit/s for half a second, and then nothing for as long.
    std::fs::write(&file, (1..100).map(|step| format!("{}\n", 5 * step)).collect::<String>() + "1000")
        .unwrap();
    let modem = format!("up = '5mbit', down_radio = {{ file = '{}' }}", file.path().display());
    let call = format!("{NO_FLOWS}\ncall = [{{ direction = 'down' }}]");
    let bulk = "flows = [{ count = 2, rtt = '20ms', direction = 'down', cc = 'cubic' }]";
    experiments([&unshaped(&modem, &call), &unshaped(&modem, bulk)], |[call, bulk]| {
        assert_near(call[0].experience.calls[0].delay_p95_ms, 460.0, 30.0);
        assert_near(bulk[0].figures.utilization, 1.0, 0.03);
        assert!(bulk[0].rate_bps == 1.2e6 && bulk[0].experience.goodput_down < 1.0);
    });
}

#[test]
fn only_one_kind_of_stream_slows_down() {
    let stream = |adapts: bool| {
        let traffic = format!(
            "{NO_FLOWS}\nstream = [{{ host = 2, rate = '2mbit', key_frame = 1, adapts = {adapts} }}]"
        );
        unshaped("up = '1mbit', down = '1mbit', buffer = '100ms'", &traffic)
    };
    experiments([&stream(false), &stream(true)], |groups| {
        let [stubborn, adaptive] = groups.map(|runs| runs[0].experience.stream(Direction::Up).unwrap());
        assert_near(stubborn.packets.loss, 0.5, 0.05);
        assert_near(stubborn.kept_bps, 1e6, 0.04e6);
        assert_in(stubborn.frames_broken, 0.9..);
        assert_in(adaptive.packets.loss, ..0.01);
        assert_in(adaptive.kept_bps, 0.5e6..1e6);
    });
}

#[test]
fn each_transport_and_each_wan_has_the_goodput_that_its_headers_leave() {
    let line = |modem: &str, flows: &str| {
        unshaped(
            &format!("up = '2mbit', down = '2mbit', buffer = '100ms', {modem}"),
            &format!("flows = [{{ count = 2, rtt = '20ms', cc = 'cubic', ecn = false, {flows} }}]"),
        )
    };
    let sources = [
        line("wan = 'vlan'", "mss = 140"),
        line("wan = 'ipip'", "mss = 140, timestamps = false"),
        line("wan = 'gre'", "direction = 'down', provider_dscp = 8"),
        line("nat = true", "quic = true, direction = 'down'"),
        line("lan_side = true", "quic = true"),
    ];
    experiments(sources.each_ref().map(String::as_str), |groups| {
        let goodput = |run: &Outcome| run.experience.goodput_up + run.experience.goodput_down;
        for (runs, share) in groups.iter().zip([128.0 / 194.0, 140.0 / 214.0, 1424.0 / 1514.0, 0.94, 0.94]) {
            assert_near(goodput(&runs[0]), share, 0.03);
        }
        assert_eq!(groups[0][0].experience.priority_kept, Some(1.0));
    });
}
