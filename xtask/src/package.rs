//! The Debian package.

use crate::{setup, target_dir};
use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};
use xshell::{Shell, cmd};

const FILES: [(&str, &str); 7] = [
    ("xtask/debian/aqm@.service", "usr/lib/systemd/system/aqm@.service"),
    ("xtask/debian/example.toml", "usr/share/doc/aqm/example.toml"),
    ("xtask/debian/postinst", "DEBIAN/postinst"),
    ("xtask/debian/prerm", "DEBIAN/prerm"),
    ("README.md", "usr/share/doc/aqm/README.md"),
    ("LICENSE-MIT", "usr/share/doc/aqm/copyright"),
    ("LICENSE-APACHE", "usr/share/doc/aqm/LICENSE-APACHE"),
];

pub fn build(shell: &Shell, binary: &Path) -> Result<PathBuf> {
    setup::install(shell, &[setup::need("dpkg", "dpkg-deb")])?;
    let work = tempfile::tempdir()?;
    let tree = work.path().join("tree");
    let installed = tree.join("usr/bin/aqm-user");
    cmd!(shell, "install -D {binary} {installed}").quiet().run()?;
    for (source, destination) in FILES {
        let mode = if destination.starts_with("DEBIAN") { "755" } else { "644" };
        let destination = tree.join(destination);
        cmd!(shell, "install -D -m {mode} {source} {destination}").quiet().run()?;
    }
    shell.create_dir(tree.join("etc/aqm"))?;
    let share = tree.join("usr/share");
    cmd!(shell, "{binary} manuals {share}").run()?;
    let pages = shell.read_dir(share.join("man/man8"))?;
    cmd!(shell, "gzip -9n {pages...}").quiet().run()?;

    let version = env!("CARGO_PKG_VERSION");
    let architecture = cmd!(shell, "dpkg --print-architecture").read()?;
    let libc = cmd!(shell, "getconf GNU_LIBC_VERSION").read()?.replace("glibc ", "");
    let control = format!(
        "Package: aqm\nVersion: {version}\nArchitecture: {architecture}\nMaintainer: The aqm contributors\n\
         Section: net\nPriority: optional\nDepends: libc6 (>= {libc}), libgcc-s1\nRecommends: iproute2\n\
         Description: active queue management in eBPF\n \
         Keeps the queue of a network link short by marking or dropping packets early.\n"
    );
    shell.write_file(tree.join("DEBIAN/control"), control)?;
    cmd!(shell, "chmod -R go=rX {tree}").quiet().run()?;
    let package =
        binary.parent().map_or_else(target_dir, Into::into).join(format!("aqm_{version}_{architecture}.deb"));
    cmd!(shell, "dpkg-deb -Zgzip --root-owner-group --build {tree} {package}").run()?;
    Ok(package)
}

/// Builds a package of `binary`, and has systemd and the binary judge what is in it.
pub fn check(shell: &Shell, binary: &Path) -> Result<PathBuf> {
    let package = build(shell, binary)?;
    let work = tempfile::tempdir()?;
    let tree = work.path();
    cmd!(shell, "dpkg-deb --extract {package} {tree}").run()?;
    let _inside = shell.push_dir(tree);
    for file in ["man/man8/aqm-user-attach.8.gz", "bash-completion/completions/aqm-user"] {
        ensure!(shell.path_exists(format!("usr/share/{file}")), "the package lacks {file}");
    }
    let program = tree.join("usr/bin/aqm-user");
    cmd!(shell, "{program} tune --config usr/share/doc/aqm/example.toml").ignore_stdout().run()?;
    let unit = shell.read_file("usr/lib/systemd/system/aqm@.service")?;
    shell.write_file("aqm@eth0.service", unit.replace("/usr/bin/aqm-user", &program.to_string_lossy()))?;
    let complaints = cmd!(shell, "systemd-analyze verify --man=no ./aqm@eth0.service").read_stderr()?;
    ensure!(!complaints.contains("aqm@"), "systemd-analyze: {complaints}");
    Ok(package)
}
