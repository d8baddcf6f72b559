//! Debian's packages for another processor, unpacked into the cache. The machine's own lists stay as they are.

use super::Target;
use crate::setup;
use anyhow::Result;
use std::path::PathBuf;
use xshell::{Shell, cmd};

/// The folder with these packages and all that they depend on.
pub fn unpacked(shell: &Shell, target: Target, packages: &[&str]) -> Result<PathBuf> {
    let architecture = target.names().debian;
    setup::cached(shell, &format!("{}-{architecture}", packages.join("-")), |ready| {
        let (lists, archives) = (shell.create_dir("lists")?, shell.create_dir("archives")?);
        shell.write_file("status", "")?;
        let options = [
            format!("APT::Architecture={architecture}"),
            format!("APT::Architectures={architecture}"),
            format!("Dir::State::Lists={}", lists.display()),
            format!("Dir::State::status={}", shell.current_dir().join("status").display()),
            format!("Dir::Cache={}", shell.current_dir().display()),
            "Debug::NoLocking=1".into(),
            "APT::Sandbox::User=root".into(),
        ];
        let apt =
            || shell.cmd("apt-get").args(options.iter().flat_map(|option| ["-o", option])).arg("-qq").quiet();
        apt().arg("update").run()?;
        apt().args(["install", "--download-only", "--no-install-recommends"]).args(packages).run()?;
        for archive in
            shell.read_dir(archives)?.iter().filter(|path| path.extension().is_some_and(|end| end == "deb"))
        {
            cmd!(shell, "dpkg-deb --extract {archive} {ready}").quiet().run()?;
        }
        Ok(())
    })
}
