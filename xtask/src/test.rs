//! Everything that CI checks.

use crate::{ebpf, package, setup, vm};
use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

/// The test files that also run in the guest, where an emulated CPU makes the others too slow.
const GUEST_TESTS: [&str; 2] = ["packet_path", "lifecycle"];

pub fn run(shell: &Shell) -> Result<()> {
    let toolchain = setup::for_tests(shell)?;
    cmd!(shell, "cargo fmt --all --check").run()?;
    // cargo fmt does not follow the macro that registers the laws.
    let laws = shell.read_dir("aqm-user/src/laws")?;
    cmd!(shell, "rustfmt --edition 2024 --check {laws...}").quiet().run()?;
    ebpf::verify(shell, toolchain)?;
    toolchain.clippy(shell)?;
    cmd!(shell, "cargo clippy --locked --workspace --all-targets -- -D warnings").run()?;
    cmd!(shell, "cargo test --locked --package xtask --package aqm-common").run()?;
    // Built as the user and run as root, so that no file in the checkout changes hands.
    for test in executables(shell, &["test"])? {
        setup::as_root(shell, test).run()?;
    }
    package::check(shell, &crate::target_dir().join("debug/aqm-user"))?;
    in_guest(shell, "6.1")
}

pub fn in_guest(shell: &Shell, kernel: &str) -> Result<()> {
    let mut arguments = vec!["test"];
    arguments.extend(GUEST_TESTS.iter().flat_map(|name| ["--test", name]));
    let script = "for test; do \"$test\" --test-threads 4 || exit; done";
    let mut command: Vec<String> = ["sh", "-c", script, "sh"].map(Into::into).into();
    command.extend(executables(shell, &arguments)?);
    vm::run(shell, kernel, &command)
}

/// Builds tests or benchmarks of aqm-user, and returns their programs.
pub fn executables(shell: &Shell, arguments: &[&str]) -> Result<Vec<String>> {
    let build = || cmd!(shell, "cargo {arguments...} --locked --package aqm-user --no-run");
    build().run()?;
    let mut programs: Vec<String> = Vec::new();
    for line in build().arg("--message-format=json").ignore_stderr().read()?.lines() {
        let message: serde_json::Value = serde_json::from_str(line)?;
        if message["profile"]["test"] == true {
            programs.extend(message["executable"].as_str().map(Into::into));
        }
    }
    ensure!(!programs.is_empty(), "cargo built no test program");
    Ok(programs)
}
