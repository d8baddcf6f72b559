//! A router in QEMU: a kernel without BTF, busybox, and our package. Its clock counts instructions.
//!
//! The lab and the benchmark need iproute2 and nft, so they run in a root of their own, `/instrument`. When they
//! start aqm-user, that is the packaged one, in the router's root.

use super::{Target, cross, foreign, kernel, packages};
use crate::{
    checkout::{root, target_dir},
    emulator,
    setup::{self, need},
    vm,
};
use anyhow::{Context, Result, ensure};
use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::Stdio,
};
use xshell::{Shell, cmd};

const SUCCESS: &str = "The router's job ended with 0";

/// `command` is `test`, `bench NAME`, or one for the router's shell.
pub fn run(shell: &Shell, target: Target, command: &[String]) -> Result<()> {
    setup::install(shell, &[need("cpio", "cpio")])?;
    let (image, job) = (kernel::image(shell, target)?, tempfile::tempdir_in(target_dir())?);
    let [_, archive] = packages::for_openwrt(shell, target, &cross::binary(shell, target)?)?;
    let (tree, sources) = (shell.create_dir(job.path().join("root"))?, root().join("xtask/router/guest"));
    let busybox = foreign::unpacked(shell, target, &["busybox-static"])?.join("bin/busybox");
    cmd!(shell, "cp -r {sources}/. {busybox} {tree}").quiet().run()?;
    shell.copy_file(archive, tree.join("aqm.tar.gz"))?;
    let words: Vec<String> = command.iter().map(vm::quoted).collect();
    let mut script = match command[0].as_str() {
        "test" => "sh /service-test && chroot /instrument /router".into(),
        "bench" => format!("chroot /instrument /bench {}", words[1..].join(" ")),
        _ => words.join(" "),
    };
    if script.contains("/instrument") {
        // Only once the guest runs, since the path may lie under one of its mounts, as /tmp does.
        let program = vm::quoted(add_instrument(shell, target, &tree)?);
        script = format!(
            "shim=/instrument{program}; mkdir -p \"${{shim%/*}}\" && cp /outwards \"$shim\" && {script}"
        );
    }
    shell.write_file(tree.join("job"), script)?;
    let _inside = shell.push_dir(&tree);
    let files = cmd!(shell, "find .").read()?;
    cmd!(shell, "cpio --create --format newc --quiet --owner 0:0 -O ../initrd.cpio")
        .stdin(files)
        .quiet()
        .run()?;

    let (machine, processor) =
        if target == Target::Armv7 { ("virt,highmem=off", "cortex-a7") } else { ("virt", "cortex-a53") };
    let mut guest = emulator::for_arm(shell)?
        .args(["-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-m", "3G"])
        .args(["-machine", machine, "-cpu", processor, "-accel", "tcg", "-icount", "shift=0,sleep=off"])
        .args(["-append", "console=ttyAMA0 loglevel=1 panic=-1", "-kernel"])
        .arg(image)
        .arg("-initrd")
        .arg(job.path().join("initrd.cpio"))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start QEMU")?;
    let console =
        BufReader::new(guest.stdout.take().context("QEMU has no output")?).lines().map_while(Result::ok);
    let successes = console.inspect(|line| println!("{line}")).filter(|line| line == SUCCESS).count();
    guest.wait()?;
    ensure!(successes == 1, "the command failed in the router");
    Ok(())
}

/// Returns the path at which its programs look for aqm-user.
fn add_instrument(shell: &Shell, target: Target, tree: &Path) -> Result<String> {
    let (tools, home) =
        (foreign::unpacked(shell, target, &["iproute2", "nftables"])?, tree.join("instrument"));
    cmd!(shell, "cp -a {tools} {home}").quiet().run()?;
    shell.remove_path(home.join("usr/share"))?;
    let words = "--features lab --test router --bench bench --profile instrument -Zpanic-abort-tests --message-format=json-render-diagnostics";
    let mut program: Option<String> = None;
    for line in cross::cargo(shell, target, "build")?.args(words.split(' ')).read()?.lines() {
        let message: serde_json::Value = serde_json::from_str(line)?;
        match (message["target"]["name"].as_str(), message["executable"].as_str()) {
            (Some("aqm-user"), Some(path)) => program = Some(path.into()),
            (Some(name), Some(path)) => shell.copy_file(path, home.join(name))?,
            _ => {}
        }
    }
    shell.copy_file(tree.join("busybox"), home)?;
    program.context("cargo has not built aqm-user")
}
