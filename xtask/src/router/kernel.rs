//! A kernel like OpenWrt's, from Debian's source: no BTF, and little but networking.

use super::Target;
use crate::{
    checkout::root,
    setup::{self, need},
    vm,
};
use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use std::path::PathBuf;
use xshell::{Shell, cmd};

const SOURCE: &str = "linux-source-6.12";
const CHOICES: &str = "xtask/router/kernel.config";
/// What a 32-bit kernel needs beside those.
const ARM_CHOICES: &str = "xtask/router/arm.config";

/// Its image, which is built once for each set of choices.
pub fn image(shell: &Shell, target: Target) -> Result<PathBuf> {
    let (architecture, compiler, more) = match target {
        Target::Armv7 => {
            ("arm", need("gcc-arm-linux-gnueabihf", "arm-linux-gnueabihf-gcc"), Some(ARM_CHOICES))
        }
        _ => ("arm64", need("gcc-aarch64-linux-gnu", "aarch64-linux-gnu-gcc"), None),
    };
    let files = [CHOICES].into_iter().chain(more).map(|file| shell.read_file(root().join(file)));
    let choices: String = files.collect::<Result<_, _>>()?;
    let name = format!("{SOURCE}-{architecture}-{:.8x}", Sha256::digest(&choices));
    let folder = setup::cached(shell, &name, |ready| {
        setup::install(
            shell,
            &[compiler, need("flex", "flex"), need("bison", "bison"), need("bc", "bc"), need("make", "make")],
        )?;
        cmd!(shell, "apt-get download -qq {SOURCE}").run()?;
        let archive = shell.read_dir(".")?.pop().context("apt gave no source")?;
        cmd!(shell, "dpkg-deb --extract {archive} .").run()?;
        cmd!(shell, "tar -xf usr/src/{SOURCE}.tar.xz").run()?;
        let _inside = shell.push_dir(SOURCE);
        shell.write_file("choices", &choices)?;
        let (prefix, jobs) = (target.names().gnu, vm::cores().to_string());
        let make = || cmd!(shell, "make -s -j{jobs} ARCH={architecture} CROSS_COMPILE={prefix}-");
        make().args(["KCONFIG_ALLCONFIG=choices", "allnoconfig"]).run()?;
        let taken = shell.read_file(".config")?;
        let lost: Vec<&str> =
            choices.lines().filter(|line| line.starts_with("CONFIG_") && !taken.contains(line)).collect();
        ensure!(lost.is_empty(), "this kernel does not take {}; mend {CHOICES}", lost.join(", "));
        eprintln!("Building the kernel, which takes about ten minutes on two cores");
        make().arg("Image").run()?;
        Ok(shell.copy_file(format!("arch/{architecture}/boot/Image"), shell.create_dir(ready)?)?)
    })?;
    let image = folder.join("Image");
    if target != Target::Armv7 {
        return Ok(image);
    }
    // A 32-bit kernel must lie at this address, which QEMU learns only from a header.
    setup::install(shell, &[need("u-boot-tools", "mkimage")])?;
    let placed = folder.join("uImage");
    cmd!(shell, "mkimage -A arm -O linux -T kernel -C none -a 0x40008000 -d {image} {placed}")
        .ignore_stdout()
        .run()?;
    Ok(placed)
}
