//! The packages of the static binary: a .deb, an .ipk, and an archive for the releases of OpenWrt that use apk.

use super::{Target, cross};
use crate::{
    checkout::{root, target_dir},
    package,
};
use anyhow::Result;
use std::path::{Path, PathBuf};
use xshell::{Shell, cmd};

const MODULES: [&str; 4] = ["kmod-sched-core", "kmod-sched-bpf", "kmod-ifb", "kmod-nf-conntrack-netlink"];
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn build(shell: &Shell, target: Target) -> Result<()> {
    let (binary, folder) = (cross::binary(shell, target)?, shell.create_dir(target_dir().join("packages"))?);
    // The man pages come from a program that runs here.
    cmd!(shell, "cargo build --locked --package aqm-user").run()?;
    let deb = package::build_static(
        shell,
        &binary,
        &target_dir().join("debug/aqm-user"),
        target.names().debian,
        &folder,
    )?;
    let [ipk, archive] = for_openwrt(shell, target, &binary)?;
    [deb, ipk, archive].iter().for_each(|package| println!("{}", package.display()));
    Ok(())
}

/// The .ipk and the archive.
pub fn for_openwrt(shell: &Shell, target: Target, binary: &Path) -> Result<[PathBuf; 2]> {
    let (work, sources, machine) =
        (tempfile::tempdir()?, root().join("xtask/router"), target.names().machine);
    let folder = shell.create_dir(target_dir().join("packages"))?;
    let [ipk, archive] = ["ipk", "tar.gz"].map(|end| folder.join(format!("aqm_{VERSION}_{machine}.{end}")));
    let (_inside, size) = (shell.push_dir(work.path()), binary.metadata()?.len().to_string());
    let fill = |name: &str, to: &str, separator: &str| -> Result<()> {
        let fields = [
            ("{version}", VERSION),
            ("{machine}", machine),
            ("{size}", &size),
            ("{modules}", &MODULES.join(separator)),
        ];
        let text = fields
            .iter()
            .fold(shell.read_file(sources.join(name))?, |text, (field, value)| text.replace(field, value));
        shell.write_file(format!("{to}/{name}"), &text)?;
        Ok(cmd!(shell, "chmod")
            .arg(if text.starts_with("#!") { "755" } else { "644" })
            .arg(format!("{to}/{name}"))
            .quiet()
            .run()?)
    };
    cmd!(shell, "install -D {binary} aqm/files/usr/sbin/aqm-user").quiet().run()?;
    cmd!(shell, "install -D {sources}/aqm.init aqm/files/etc/init.d/aqm").quiet().run()?;
    cmd!(shell, "install -D -m 600 {sources}/aqm.uci aqm/files/etc/config/aqm").quiet().run()?;
    ["install", "preinst"].iter().try_for_each(|name| fill(name, "aqm", " "))?;
    ["control", "preinst", "postinst", "prerm"].iter().try_for_each(|name| fill(name, "control", ", "))?;
    shell.write_file("control/conffiles", "/etc/config/aqm\n")?;
    shell.write_file("debian-binary", "2.0\n")?;

    let tar = |to: &Path, words: &str| {
        cmd!(shell, "tar --format=gnu --sort=name --numeric-owner --owner=0 --group=0 -czf {to}")
            .args(words.split(' '))
            .quiet()
            .run()
    };
    tar(Path::new("data.tar.gz"), "-C aqm/files .")?;
    tar(Path::new("control.tar.gz"), "-C control .")?;
    tar(&ipk, "./debian-binary ./data.tar.gz ./control.tar.gz")?;
    tar(&archive, "aqm")?;
    Ok([ipk, archive])
}
