//! The slips of a first hour are warned of, understood, or can be taken back.

mod support;

use aqm_user::{config::Options, units::Rate};
use std::{fs, os::unix::fs::PermissionsExt, process::Command};
use support::{PROGRAM, Ran, aqm, rig::Rig};

#[test]
fn a_rate_that_was_probably_not_meant_keeps_its_meaning_and_gets_a_warning() {
    for (given, means, meant) in [
        ("20Mbps", "160mbit", "20mbit?"),
        ("20000", "20kbit", "20mbit?"),
        ("900 kBps", "7.2mbit", "900kbit?"),
    ] {
        let Ran { out, err, .. } = aqm(&format!("tune --rate {given}"));
        assert!(
            out.contains(&format!("rate     {means}")) && err.contains(means) && err.contains(meant),
            "{out}{err}"
        );
    }
    assert!(aqm("tune --download auto:5mbps..90mbit").err.contains("--download `5mbps` means 40mbit"));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "upload = 18000\ndownload = '95 Mbit/s'\n").unwrap();
    let Ran { out, err, .. } = aqm(&format!("tune --config {}", file.path().display()));
    assert!(
        out.contains("rate     95mbit") && err.lines().count() == 1 && err.contains("18mbit?"),
        "{out}{err}"
    );
}

#[test]
fn a_rate_may_be_written_as_providers_write_it() {
    for flag in ["--rate 20 Mbit/s", "--rate=20 mbit", "--upload 20Mbit/s", "--rate 20000000"] {
        let Ran { out, err, .. } = aqm(&format!("tune {flag}"));
        assert!(out.contains("rate     20mbit") && err.is_empty(), "{flag}: {out}{err}");
    }
    assert!(["20/s", "20 MB/s", "20mbps/s"].iter().all(|text| text.parse::<Rate>().is_err()));
}

#[test]
fn a_rate_above_the_links_speed_gets_a_warning() {
    let rig = Rig::new();
    let running = rig.attach("eth0 --upload 95gbit");
    assert!(running.status().warnings.concat().contains("above the 10gbit that eth0 reports"));
    rig.aqm("switch eth0 --upload 95mbit").ok();
    assert!(!running.status().warnings.concat().contains("above"));
}

#[test]
fn a_port_alone_is_on_the_loopback_address() {
    let address = |value: &str| {
        Options::from_toml(&format!("metrics = {value}")).map(|file| file.metrics.unwrap().to_string())
    };
    for value in ["9464", "'9464'", "'localhost:9464'", "'127.0.0.1:9464'"] {
        assert_eq!(address(value).unwrap(), "127.0.0.1:9464");
    }
    assert_eq!(address("'[::1]:9464'").unwrap(), "[::1]:9464");
    aqm("attach nowhere --metrics router:9464").fails(2, "an IP address and a port");
}

#[test]
fn tune_refuses_the_files_that_attach_refuses() {
    let (rig, file) = (Rig::new(), tempfile::NamedTempFile::new().unwrap());
    for (source, words) in [
        ("hook = 'ingress'", "needs --rate"),
        ("rate = '1mbit'\nperiod = '2s'", "too long"),
        ("rate = '1mbit'\nupload = '1mbit'", "only one kind"),
        ("upload = '1mbit'\ndownload = '9mbit'\nrecord = 'samples.csv'", "one direction"),
    ] {
        fs::write(&file, source).unwrap();
        for command in ["tune", "attach eth0"] {
            rig.aqm(&format!("{command} --config {}", file.path().display())).fails(2, words);
        }
    }
    aqm("replay - --upload auto").fails(2, "need a real line");
}

#[test]
fn unset_takes_back_a_constant_or_a_setting_in_both_directions() {
    let rig = Rig::new();
    let running =
        rig.attach("eth0 --upload 20mbit --download 30mbit --set lift=0.25 --set gain=0.5 --target 9ms");
    let said = rig.aqm("switch eth0 --unset lift,target").ok();
    assert_eq!(said.matches("target: 9ms -> default").count(), 2, "{said}");
    let status = running.status();
    assert!(status.settings["set"] == "gain=0.5" && (status.target_ms - 5.0).abs() < 0.01, "{status:?}");
    assert!(status.capacity_bps == 20e6 && status.constants["lift"] == 1.0, "{status:?}");
    rig.aqm("switch eth0 --unset gian").fails(2, "did you mean `gain`");
    rig.aqm("switch eth0 --hook ingress --unset rate").fails(2, "needs --rate");
    rig.aqm("switch eth0 --unset set").ok();
    assert!(!running.status().settings.contains_key("set"));
}

#[test]
fn doctor_without_root_leaves_a_running_daemon_alone() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    // Another user may not be able to reach the build directory.
    let program = folder.path().join("aqm-user");
    Ran::of(Command::new("install").arg(PROGRAM).arg(&program)).ok();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    let _running = rig.attach("eth0 --rate 20mbit");
    let mut command = rig.near.command("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(program).args(["doctor", "eth0"]);
    let report = Ran::of(&mut command).out;
    assert!(report.contains("sudo aqm-user status eth0") && !report.contains("detach"), "{report}");
}
