//! Builds the eBPF object, and ties the checked-in one to its sources.

use crate::{
    checkout::{is_ci, root, target_dir},
    setup::{self, need, succeeds},
};
use anyhow::{Result, bail, ensure};
use sha2::{Digest, Sha256};
use std::{fs, path::PathBuf};
use xshell::{Cmd, Shell, cmd};

const OBJECT: &str = "aqm-user/bpf/aqm.o";
const STAMP: &str = "aqm-user/bpf/aqm.stamp";
const TARGET: &str = "bpfel-unknown-none";
const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";
const STALE: &str = "the eBPF object does not match its sources; run `cargo xtask build-ebpf`";

#[derive(Clone, Copy, PartialEq)]
pub enum Toolchain {
    /// The active rustup toolchain, which compiles `core` for BPF from rust-src.
    Rustup,
    /// Debian's Rust, which ships `core` for BPF.
    Debian,
}

impl Toolchain {
    /// One that can build for other targets.
    pub fn with_source(shell: &Shell) -> Result<Self> {
        let debian = [
            need("rustc-web", "/usr/bin/rustc"),
            need("cargo-web", "/usr/bin/cargo"),
            need("rust-web-clippy", "/usr/bin/cargo-clippy"),
            need("libstd-rust-web-dev-bpf", "/usr/lib/rustlib/bpfel-unknown-none"),
        ];
        Ok(if debian.iter().all(|need| setup::is_present(need.provides)) {
            Self::Debian
        } else {
            eprintln!("Asking rustup for the component rust-src");
            if succeeds(cmd!(shell, "rustup component add rust-src")) {
                Self::Rustup
            } else {
                setup::install(shell, &debian)?;
                Self::Debian
            }
        })
    }

    pub fn find_or_install(shell: &Shell) -> Result<Self> {
        let toolchain = Self::with_source(shell)?;
        if !setup::is_present("llvm-objcopy") {
            setup::install(shell, &[need("llvm-22", "/usr/lib/llvm-22/bin/llvm-objcopy")])?;
        }
        if !setup::is_present("bpf-linker") {
            setup::install(shell, &[need("llvm-22-dev", "/usr/lib/llvm-22/include/llvm")])?;
            eprintln!("Installing bpf-linker with cargo");
            cmd!(shell, "cargo install bpf-linker --version 0.13.0 --locked --no-default-features")
                .args(["--features", "llvm-22"])
                .env("PATH", path_with(LLVM_BIN))
                .run()?;
        }
        Ok(toolchain)
    }

    pub fn program<'a>(self, shell: &'a Shell, name: &str) -> Cmd<'a> {
        match self {
            Self::Rustup => shell.cmd(name),
            Self::Debian => shell.cmd(format!("/usr/bin/{name}")).env("PATH", path_with("/usr/bin")),
        }
    }

    /// Flags that keep the paths of this machine out of what is built.
    pub fn remappings(self, shell: &Shell) -> Vec<String> {
        let home = std::env::home_dir().unwrap_or_default().join(".cargo");
        let registry = std::env::var_os("CARGO_HOME").map_or(home, PathBuf::from).join("registry/src");
        let mut flags = vec![format!("--remap-path-prefix={}=aqm", root().display())];
        for source in fs::read_dir(registry).into_iter().flatten().flatten() {
            flags.push(format!("--remap-path-prefix={}=crates", source.path().display()));
        }
        if let Ok(sysroot) = self.program(shell, "rustc").args(["--print", "sysroot"]).read() {
            flags.push(format!("--remap-path-prefix={sysroot}/lib/rustlib/src/rust=rust"));
        }
        flags
    }

    fn cargo<'a>(self, shell: &'a Shell, subcommand: &str) -> Cmd<'a> {
        let mut flags: Vec<String> = [
            "--cfg=bpf_target_arch=\"x86_64\"",
            "-Clink-arg=--btf",
            "-Clink-arg=--export=aqm_log,aqm_parse_ip,aqm_summarise,aqm_finish,aqm_thin,aqm_is_exempt",
            "-Ctarget-cpu=v3",
        ]
        .map(Into::into)
        .into();
        flags.extend(self.remappings(shell));
        // Calling clippy's own program keeps cargo from finding rustup's instead.
        self.program(shell, if subcommand == "clippy" { "cargo-clippy" } else { "cargo" })
            .args([subcommand, "--locked", "--package", "aqm-ebpf", "--profile", "ebpf", "--target", TARGET])
            .args((self == Self::Rustup).then_some("-Zbuild-std=core"))
            .env_remove("CARGO")
            .env("CARGO_TARGET_DIR", target_dir().join("bpf"))
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
    }

    pub fn clippy(self, shell: &Shell) -> Result<()> {
        Ok(self.cargo(shell, "clippy").args(["--", "-D", "warnings"]).run()?)
    }

    fn build(self, shell: &Shell) -> Result<Vec<u8>> {
        self.cargo(shell, "build").run()?;
        let built = target_dir().join("bpf").join(TARGET).join("ebpf/aqm-ebpf");
        let [stripped, extension] = ["o", "ext"].map(|ending| built.with_extension(ending));
        let objcopy = || cmd!(shell, "env llvm-objcopy").env("PATH", path_with(LLVM_BIN));
        let section = format!(".BTF.ext={}", extension.display());
        // -g removes DWARF and keeps BTF. No loader reads the relocations of its extension.
        let strip = ["-g", "-R", ".rel.BTF.ext", "--dump-section", &section];
        objcopy().args(strip).args([&built, &stripped]).run()?;
        fs::write(&extension, without_lines(&fs::read(&extension)?)?)?;
        objcopy().args(["--update-section", &section]).arg(&stripped).run()?;
        Ok(fs::read(stripped)?)
    }

    fn version(self, shell: &Shell) -> Result<String> {
        let rustc = self.program(shell, "rustc").arg("--version").read()?;
        Ok(format!("{rustc}, {}", cmd!(shell, "bpf-linker --version").read()?))
    }
}

/// `.BTF.ext` with only its functions. Its line numbers serve only the verifier's log, and would be two fifths of
/// the object, which aya keeps copies of.
fn without_lines(extension: &[u8]) -> Result<Vec<u8>> {
    let mut words: Vec<u32> = extension.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
    let [magic, 32, 0, functions, _, _, _, 0, ..] = words[..] else {
        bail!(
            "the header of .BTF.ext has an unknown form, or there are relocations against the kernel's types"
        )
    };
    // Each part has an offset and a length: functions, lines, relocations.
    words.splice(..8, [magic, 32, 0, functions, functions, 0, functions, 0]);
    Ok(words.into_iter().flat_map(u32::to_le_bytes).take(32 + functions as usize).collect())
}

fn path_with(first: &str) -> String {
    format!("{first}:{}", std::env::var("PATH").unwrap_or_default())
}

/// One hash over the object and all that it is made from.
fn fingerprint() -> Result<String> {
    let mut files: Vec<PathBuf> =
        [OBJECT, "aqm-common/Cargo.toml", "aqm-ebpf/Cargo.toml"].map(|file| root().join(file)).into();
    let mut folders: Vec<PathBuf> =
        ["aqm-common/src", "aqm-ebpf/src"].map(|folder| root().join(folder)).into();
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_dir() { folders.push(path) } else { files.push(path) }
        }
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        hash.update(fs::read(file)?);
    }
    Ok(format!("sha256 {:x}", hash.finalize()))
}

pub fn regenerate(shell: &Shell) -> Result<()> {
    let toolchain = Toolchain::find_or_install(shell)?;
    shell.write_file(OBJECT, toolchain.build(shell)?)?;
    Ok(shell.write_file(STAMP, format!("{}\n{}\n", fingerprint()?, toolchain.version(shell)?))?)
}

fn check_stamp() -> Result<String> {
    let stamp = fs::read_to_string(root().join(STAMP))?;
    ensure!(stamp.starts_with(&fingerprint()?), STALE);
    Ok(stamp)
}

/// Rebuilds the object. The compiler that made the checked-in one must give the same bytes.
pub fn verify(shell: &Shell, toolchain: Toolchain) -> Result<()> {
    let stamp = check_stamp()?;
    if toolchain.build(shell)? != shell.read_binary_file(OBJECT)? {
        ensure!(!stamp.contains(&toolchain.version(shell)?), STALE);
        ensure!(
            !is_ci(),
            "the checked-in object is from another compiler; run `cargo xtask build-ebpf` with this one"
        );
        eprintln!("The checked-in object is from another compiler: compared by its sources, not its bytes");
    }
    Ok(())
}

#[test]
fn the_checked_in_object_matches_its_sources() {
    check_stamp().unwrap();
}
