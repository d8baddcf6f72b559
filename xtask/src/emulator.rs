//! QEMU: the machine's own, or else Debian's, unpacked into the cache.
//!
//! It is not installed, because its packages conflict with a qemu-utils of another version.

use crate::setup;
use anyhow::Result;
use std::{path::Path, process::Command};
use xshell::{Shell, cmd};

pub fn command(shell: &Shell) -> Result<Command> {
    of(shell, "qemu-system-x86_64", "qemu-system-x86", "qemu")
}

/// It runs 32-bit guests too.
pub fn for_arm(shell: &Shell) -> Result<Command> {
    of(shell, "qemu-system-aarch64", "qemu-system-arm", "qemu-arm")
}

fn of(shell: &Shell, program: &str, package: &str, folder: &str) -> Result<Command> {
    if setup::is_present(program) {
        return Ok(Command::new(program));
    }
    let home = setup::cached(shell, folder, |ready| unpack(shell, package, ready))?;
    let libraries = ["usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"].map(|folder| home.join(folder));
    let mut command = Command::new(home.join("usr/bin").join(program));
    command.env("QEMU_MODULE_DIR", libraries[0].join("qemu"));
    command.env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?);
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        command.arg("-L").arg(home.join(firmware));
    }
    Ok(command)
}

/// The emulator, and those of its dependencies that the machine lacks.
fn unpack(shell: &Shell, package: &str, destination: &Path) -> Result<()> {
    let plan = cmd!(shell, "apt-get install --simulate --no-install-recommends {package}").read()?;
    let packages = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    cmd!(shell, "apt-get download -qq {packages...}").run()?;
    for archive in shell.read_dir(".")? {
        cmd!(shell, "dpkg-deb --extract {archive} {destination}").quiet().run()?;
    }
    Ok(())
}
