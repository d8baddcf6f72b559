//! Two namespaces joined by a bare veth pair, and daemons in them.

use super::{PROGRAM, Ran, eventually};
use aqm_user::{
    daemon::{client::Daemon, protocol::Status},
    lab::namespace::{Namespace, Process},
};
use nix::sys::signal::Signal;
use std::{
    fs,
    net::UdpSocket,
    process::{Command, Stdio},
};
use tempfile::NamedTempFile;

pub const NEAR: &str = "198.18.0.1";
pub const FAR: &str = "198.18.0.2";

/// `near` has the interface `eth0`, and `far` its peer, also `eth0`.
pub struct Rig {
    pub near: Namespace,
    pub far: Namespace,
}

impl Rig {
    pub fn new() -> Self {
        let rig =
            Self { near: Namespace::new().expect("the tests need root"), far: Namespace::new().unwrap() };
        for namespace in [&rig.near, &rig.far] {
            namespace
                .configure(&[
                    ("ipv6/conf/default/disable_ipv6", "1"),
                    ("ipv4/conf/all/rp_filter", "0"),
                    ("ipv4/conf/default/rp_filter", "0"),
                ])
                .unwrap();
        }
        rig.connect();
        rig
    }

    pub fn connect(&self) {
        self.ip(&format!("link add eth0 type veth peer name eth0 netns {}", self.far.path()));
        for (namespace, address) in [(&self.near, NEAR), (&self.far, FAR)] {
            namespace
                .batch("ip", &format!("address add {address}/24 dev eth0\nlink set eth0 up\nlink set lo up"))
                .unwrap();
        }
    }

    pub fn ip(&self, lines: &str) -> String {
        self.near.batch("ip", lines).unwrap()
    }

    pub fn tc(&self, lines: &str) -> String {
        self.near.batch("tc", lines).unwrap()
    }

    pub fn qdiscs(&self) -> String {
        self.tc("qdisc show")
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.near.command(PROGRAM);
        command.args(arguments.split_whitespace());
        command
    }

    pub fn aqm(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    pub fn attach(&self, arguments: &str) -> Running {
        Running::start(&self.near, self.command(&format!("attach {arguments}")))
    }

    pub fn attach_line(&self, arguments: &str) -> Running {
        let running = self.attach(arguments);
        eventually("both directions run", || running.log().matches("attached to").count() == 2);
        running
    }

    #[track_caller]
    pub fn assert_both_ways(&self) {
        let (near, far) = self.sockets();
        far.connect(near.local_addr().unwrap()).unwrap();
        near.set_read_timeout(Some(std::time::Duration::from_millis(200))).unwrap();
        eventually("a download gets through", || {
            far.send(&[0; 1400]).is_ok() && near.recv(&mut [0; 1500]).is_ok()
        });
        self.assert_traffic_flows();
    }

    /// A UDP socket in `near`, and the one in `far` that it is connected to.
    pub fn sockets(&self) -> (UdpSocket, UdpSocket) {
        let far = self.far.within(|| Ok(UdpSocket::bind((FAR, 0))?)).unwrap();
        let near = self.near.within(|| Ok(UdpSocket::bind((NEAR, 0))?)).unwrap();
        near.connect(far.local_addr().unwrap()).unwrap();
        // A socket waits for its packets to leave the qdisc, unless it has room for them all.
        nix::sys::socket::setsockopt(&near, nix::sys::socket::sockopt::SndBufForce, &(64 << 20)).unwrap();
        (near, far)
    }

    /// Sends frames of 1000 bytes as fast as it can.
    pub fn burst(&self, packets: usize, ecn: bool) {
        let (near, _far) = self.sockets();
        socket2::SockRef::from(&near).set_tos_v4(if ecn { 2 } else { 0 }).unwrap();
        (0..packets).for_each(|_| drop(near.send(&[0; 958])));
    }

    #[track_caller]
    pub fn assert_traffic_flows(&self) {
        let (near, far) = self.sockets();
        far.set_read_timeout(Some(std::time::Duration::from_millis(200))).unwrap();
        eventually("a packet gets through", || {
            near.send(&[0; 958]).is_ok() && far.recv(&mut [0; 1000]).is_ok()
        });
    }
}

#[track_caller]
pub fn nft(namespace: &Namespace, rules: &str) -> String {
    Ran::of(namespace.command("nft").arg(rules)).ok()
}

/// A daemon that has started.
pub struct Running {
    pub process: Process,
    pub daemon: Daemon,
    log: NamedTempFile,
}

impl Running {
    /// Its standard output is a pipe that nobody reads.
    pub fn start(namespace: &Namespace, mut command: Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut process =
            Process(command.stdout(Stdio::piped()).stderr(log.reopen().unwrap()).spawn().unwrap());
        let mut found: Option<Daemon> = None;
        eventually("the daemon answers", || {
            assert!(process.is_running(), "the daemon exited: {}", fs::read_to_string(&log).unwrap());
            let is_it = |daemon: &Daemon| daemon.status().is_ok_and(|status| status.pid == process.0.id());
            found = namespace.within(Daemon::all).unwrap().into_iter().find(is_it);
            found.is_some()
        });
        Self { process, daemon: found.unwrap(), log }
    }

    pub fn status(&self) -> Status {
        self.daemon.status().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// A thread of its own writes the log, so a line can come after what it tells of.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says: {text}"), || self.log().contains(text));
    }

    /// The exit code after `signal`, or after something else has told it to exit.
    pub fn end(&mut self, signal: Option<Signal>) -> Option<i32> {
        signal.inspect(|signal| self.process.signal(*signal));
        eventually("the daemon exits", || !self.process.is_running());
        self.process.0.wait().unwrap().code()
    }

    pub fn cpu_seconds(&self) -> f64 {
        cpu_seconds(self.process.0.id())
    }

    /// The kernel's id of its program.
    pub fn program_id(&self) -> u32 {
        let files = fs::read_dir(format!("/proc/{}/fdinfo", self.process.0.id())).unwrap().flatten();
        let text: String = files.filter_map(|file| fs::read_to_string(file.path()).ok()).collect();
        text.lines().find_map(|line| line.strip_prefix("prog_id:")).unwrap().trim().parse().unwrap()
    }
}

#[track_caller]
pub fn assert_unloaded(id: u32) {
    eventually("the program is unloaded", || {
        aya::programs::loaded_programs().flatten().all(|program| program.id() != id)
    });
}

/// Seconds on a CPU, of all threads. Those that have ended count too, as the one that loads the program.
pub fn cpu_seconds(pid: u32) -> f64 {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(pid as i32)).unwrap();
    std::time::Duration::from(clock.now().unwrap()).as_secs_f64()
}
