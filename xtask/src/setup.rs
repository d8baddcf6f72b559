//! Installs what a fresh machine lacks, and says so first.

use anyhow::{Result, bail};
use std::{
    ffi::OsStr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};
use xshell::{Cmd, Shell};

/// A Debian package, and a program or file that shows whether it is there.
#[derive(Clone, Copy)]
pub struct Need {
    pub package: &'static str,
    pub provides: &'static str,
}

pub const fn need(package: &'static str, provides: &'static str) -> Need {
    Need { package, provides }
}

pub const IPROUTE: Need = need("iproute2", "tc");

pub fn succeeds(command: Cmd<'_>) -> bool {
    command.quiet().ignore_stdout().ignore_stderr().run().is_ok()
}

pub fn is_present(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let system = ["/usr/sbin", "/sbin"].map(Into::into);
    std::env::split_paths(&path).chain(system).any(|folder| folder.join(program).exists())
}

pub fn install(shell: &Shell, needs: &[Need]) -> Result<()> {
    let missing: Vec<&str> =
        needs.iter().filter(|need| !is_present(need.provides)).map(|need| need.package).collect();
    if missing.is_empty() {
        return Ok(());
    }
    if !is_present("apt-get") {
        bail!("install your distribution's packages for {}, then try again", missing.join(", "));
    }
    eprintln!("Installing with apt-get: {}", missing.join(" "));
    update_package_lists(shell)?;
    // --no-remove: Debian's Rust packages conflict with each other, and we uninstall nothing.
    let options = ["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", "--no-remove"];
    as_root(shell, "env").args(options).arg("--no-install-recommends").args(&missing).run()?;
    // The Prometheus server comes with promtool, and nobody asked for one to be running.
    if missing.contains(&"prometheus") && Path::new("/run/systemd/system").exists() {
        as_root(shell, "systemctl").args(["disable", "--now", "prometheus"]).run()?;
    }
    Ok(())
}

/// The folder `name` in the user's cache. On first use, `download` makes it at the path that it is
/// given, with a scratch folder as the shell's directory.
pub fn cached(shell: &Shell, name: &str, download: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = std::env::var_os("XDG_CACHE_HOME")
        .map_or_else(|| std::env::home_dir().unwrap_or_default().join(".cache"), PathBuf::from)
        .join("aqm");
    let home = cache.join(name);
    if !home.exists() {
        eprintln!("Downloading Debian's {name} into {}", home.display());
        update_package_lists(shell)?;
        let scratch = tempfile::tempdir_in(shell.create_dir(cache)?)?;
        let (_inside, ready) = (shell.push_dir(scratch.path()), scratch.path().join("ready"));
        download(&ready)?;
        // Another guest may have got there first, which is as good.
        std::fs::rename(ready, &home).or_else(|error| home.exists().then_some(()).ok_or(error))?;
    }
    Ok(home)
}

fn update_package_lists(shell: &Shell) -> Result<()> {
    Ok(as_root(shell, "apt-get").args(["update", "-qq"]).run()?)
}

/// The command, under sudo unless we are root already.
pub fn as_root(shell: &Shell, program: impl AsRef<OsStr>) -> Cmd<'_> {
    if std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0) {
        shell.cmd(program.as_ref())
    } else {
        shell.cmd("sudo").arg(program)
    }
}
