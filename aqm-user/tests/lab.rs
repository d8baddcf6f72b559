//! The `lab` command: its files, and what it leaves behind.

mod support;

use aqm_user::lab::namespace::Process;
use nix::sys::signal::Signal::{SIGINT, SIGKILL};
use serde_json::Value;
use std::{
    fs,
    process::{Command, Stdio},
};
use support::{PROGRAM, Ran, eventually};

const SCENARIO: &str = r#"
title = "<script>alert(1)</script>"
duration = "5s"
warmup = "2s"
link = [{ rate = "2mbit", buffer = 50 }]
flows = [{ count = 4, rtt = "30ms" }]
contender = [
    { name = "../<b>", flags = "--scheme vs-adaptive" },
    { name = "pfifo" },
    { name = "imaginary", qdisc = "nosuchqdisc" },
]
"#;

#[test]
fn two_labs_at_once_write_their_results() {
    let run = || {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("mine.toml"), SCENARIO).unwrap();
        let table =
            Ran::of(Command::new(PROGRAM).args(["lab", "mine.toml", "--out", "out"]).current_dir(&folder))
                .ok();
        assert!(table.contains("imaginary is absent"), "{table}");
        let file = |name: &str| fs::read_to_string(folder.path().join("out").join(name)).unwrap();
        let results: Value = serde_json::from_str(&file("results.json")).unwrap();
        let figure = |run: usize, key: &str| results["runs"][run][key].as_f64().unwrap();
        assert_eq!(results["runs"][1]["scheme"], "pfifo");
        assert!(figure(1, "delay_p99_ms") <= 50.0 * 1514.0 / 250.0 + 1e-6 && figure(1, "marks") == 0.0);
        for key in ["queue_mean_pkts", "queue_sd_pkts", "utilization", "loss"] {
            assert!(figure(0, key) >= 0.0);
        }
        assert!(file("001-b.csv").starts_with("time_s,queue_pkts,delay_ms"));
        assert!(file("001-b.svg").contains("<polyline") && !file("001-b.svg").contains("<b>"));
        let report = file("report.html");
        assert!(
            report.contains("&lt;script&gt;")
                && !report.contains("<script")
                && !report.contains("<b>")
                && report.contains("<svg")
        );
    };
    std::thread::scope(|scope| drop([scope.spawn(run), scope.spawn(run)]));
}

#[test]
fn an_interrupted_or_killed_lab_leaves_nothing() {
    for signal in [SIGINT, SIGKILL] {
        let folder = tempfile::tempdir().unwrap();
        let runtime = folder.path().join("run");
        let mut command = Command::new(PROGRAM);
        command
            .args(["lab", "yan-steady", "--schemes", "vs"])
            .current_dir(&folder)
            .env("AQM_RUNTIME_DIR", &runtime);
        let mut lab = Process(command.stderr(Stdio::null()).spawn().unwrap());
        let files = || {
            fs::read_dir(&runtime)
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.path())
                .collect::<Vec<_>>()
        };
        eventually("its daemon is attached", || files().len() == 3);
        support::sleep(1.0);
        let lock = files().into_iter().find(|file| file.extension().unwrap() == "lock").unwrap();
        let namespace_link = format!("/proc/{}/ns/net", fs::read_to_string(lock).unwrap().trim());
        assert_ne!(fs::read_link(&namespace_link).unwrap(), fs::read_link("/proc/self/ns/net").unwrap());

        lab.signal(signal);
        eventually("the lab ends", || !lab.is_running());
        assert!(!lab.0.wait().unwrap().success());
        // The namespaces have no names, so only these two processes kept them alive.
        eventually("its daemon ends", || fs::read_link(&namespace_link).is_err());
        assert_eq!(files(), [] as [std::path::PathBuf; 0]);
    }
}
