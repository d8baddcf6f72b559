//! What users stored with 0.1.0 opens whole. That release read or wrote each file in `samples/0.1.0`.

mod support;

use aqm_user::{config::Options, tuning::parse_flags};
use serde_json::Value;
use std::{fs, mem::discriminant, process::Command};
use support::{PROGRAM, Ran};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/0.1.0");

fn aqm(arguments: &str) -> Ran {
    Ran::of(Command::new(PROGRAM).args(arguments.split(' ')).current_dir(SAMPLES))
}

fn text(name: &str) -> String {
    fs::read_to_string(format!("{SAMPLES}/{name}")).unwrap()
}

#[test]
fn a_config_keeps_every_key() {
    let flags = "--hook egress --metrics 127.0.0.1:9464 --trace --record samples.csv --wait --clsact --scheme vs \
        --target 150p --rate 10mbit --packet-size 1000 --period 20ms --flows 80..120 --rtt 150ms..250ms \
        --overhead 18 --mpu 64 --class 1:10 --set delta=0.3";
    assert_eq!(
        Options::from_toml(&text("config.toml")).unwrap(),
        parse_flags(flags.split_whitespace()).unwrap()
    );
}

#[test]
fn a_recording_replays_to_the_same_probabilities() {
    let replayed = aqm("replay --scheme pi-aw --rate 1mbit --flows 2 --rtt 40ms record.csv");
    assert_eq!(replayed.ok(), text("replayed.csv"));
}

#[track_caller]
fn assert_has_fields(new: &Value, old: &Value, place: &str) {
    match old {
        Value::Object(fields) => {
            for (name, value) in fields {
                assert_has_fields(
                    new.get(name).unwrap_or_else(|| panic!("{place} lacks {name}")),
                    value,
                    name,
                );
            }
        }
        Value::Array(_) => assert!(new.is_array(), "{place}"),
        // A figure that could not be taken is null.
        _ => assert!(old.is_null() || new.is_null() || discriminant(old) == discriminant(new), "{place}"),
    }
}

#[test]
fn a_scenario_runs_and_its_results_have_every_field() {
    let folder = tempfile::tempdir().unwrap();
    aqm(&format!("lab scenario.toml --out {}", folder.path().display())).ok();
    let new: Value = serde_json::from_slice(&fs::read(folder.path().join("results.json")).unwrap()).unwrap();
    let old: Value = serde_json::from_str(&text("results.json")).unwrap();
    assert_has_fields(&new, &old, "results");
    assert_has_fields(&new["runs"][0], &old["runs"][0], "run");
    assert_eq!(new["format"], old["format"]);
    for name in ["scheme", "cell", "rate_bps", "rtt_ms", "flows", "cc", "ecn"] {
        assert_eq!(new["runs"][0][name], old["runs"][0][name], "{name}");
    }
}
