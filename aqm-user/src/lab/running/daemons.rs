//! Starting the contenders, and finding out which of them this kernel lacks.

use crate::{
    daemon::{self, client::Daemon},
    kernel::{Hook, runtime_dir::STATE_VARIABLE},
    lab::{
        machine::namespace::{Namespace, Process},
        network::{IN, Network, contenders_port},
        scenario::{Link, Scenario, contender::Contender},
    },
    tuning::{Tuning, parse_flags},
    units::Rate,
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
    process::Stdio,
    time::{Duration, Instant},
};

/// In the guest, the verifier takes 1.6 s for each direction, and all daemons of a wave share one CPU.
const START_PATIENCE: Duration = Duration::from_secs(120);

impl Contender {
    /// Starts a daemon on each link. They end if the calling thread does.
    pub fn attach(&self, program: &Path, scenario: &Scenario, network: &Network) -> Result<Vec<Attached>> {
        if !self.is_ours() {
            return Ok(Vec::new());
        }
        let mut daemons: Vec<Attached> = Vec::new();
        for index in 0..scenario.links.len().max(1) {
            let flags = self.daemon_flags(scenario, scenario.links.get(index).map(|link| link.rate))?;
            let hooks = daemon::directions(&parse_flags(&flags)?)?
                .into_iter()
                .map(|(hook, _)| hook)
                .collect::<Vec<Hook>>();
            // In a chain, what leaves one node arrives at the next.
            let (node, interface) = if hooks[0] == Hook::Egress || scenario.modem.is_some() {
                (index, contenders_port(scenario).0)
            } else {
                (index + 1, IN)
            };
            daemons.push(Attached::start(
                program,
                &network.nodes[node],
                interface,
                &flags,
                &scenario.config,
                &hooks,
            )?);
        }
        Ok(daemons)
    }
}

pub struct Attached {
    /// Its socket is a file, so it answers from any namespace.
    pub daemon: Daemon,
    /// The last of its directions: behind a modem, downloads.
    pub(super) last: Daemon,
    _process: Process,
}

impl Attached {
    fn start(
        program: &Path,
        node: &Namespace,
        interface: &str,
        flags: &[String],
        config: &str,
        hooks: &[Hook],
    ) -> Result<Self> {
        let mut command = node.command(program);
        command.env(STATE_VARIABLE, "");
        command.args(["attach", interface]).args(flags).stdout(Stdio::null()).stderr(Stdio::piped());
        if !config.is_empty() {
            // A file without a name leaves nothing to clear.
            let mut file = File::from(memfd_create("config", MFdFlags::MFD_CLOEXEC)?);
            file.write_all(config.as_bytes())?;
            command.arg("--config=/proc/self/fd/0").stdin(file);
        }
        let mut process =
            Process(command.spawn().with_context(|| format!("cannot run {}", program.display()))?);
        let (name, deadline) =
            (interface.parse().map_err(|cause: String| anyhow!(cause))?, Instant::now() + START_PATIENCE);
        while process.is_running() {
            let find = |hook: Hook| -> Result<Option<Daemon>> {
                Ok(node.within(|| Daemon::find(&name, Some(hook)))?.filter(|daemon| daemon.status().is_ok()))
            };
            if let (Some(daemon), Some(last)) = (find(hooks[0])?, find(hooks[hooks.len() - 1])?) {
                // An unread log would fill the daemon's queue of lines, which a soak takes for a leak.
                if let Some(mut log) = process.0.stderr.take() {
                    std::thread::spawn(move || io::copy(&mut log, &mut io::sink()));
                }
                return Ok(Self { daemon, last, _process: process });
            }
            ensure!(Instant::now() < deadline, "the daemon did not start in time");
            std::thread::sleep(Duration::from_millis(10));
        }
        let mut complaint = String::new();
        process.0.stderr.take().map(|mut errors| errors.read_to_string(&mut complaint)).transpose()?;
        bail!("the daemon exited: {}", complaint.trim())
    }

    pub fn switch(&self, flags: &str) -> Result<()> {
        self.daemon.switch_line(&Tuning::from_flags(flags)?).map(drop)
    }
}

/// The contenders whose qdisc this kernel lacks.
pub fn absent(scenario: &Scenario) -> Result<Vec<String>> {
    let mut absent: Vec<String> = Vec::new();
    for contender in scenario.contenders.iter().filter(|contender| !contender.is_ours()) {
        let qdisc = contender.qdisc(scenario, &Link { rate: Rate(20e6), buffer: 1000, watch: false });
        match Namespace::new()?.batch("tc", &format!("qdisc add dev lo root {qdisc}")) {
            Err(error) if error.to_string().contains("qdisc kind is unknown") => {
                absent.push(contender.name.clone())
            }
            other => drop(other.with_context(|| format!("contender {}", contender.name))?),
        }
    }
    Ok(absent)
}
