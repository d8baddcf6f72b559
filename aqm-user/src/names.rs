//! The names of hosts, from DHCP leases and hosts files. Nothing is asked on the network.

use crate::{rules::Mac, text};
use anyhow::Result;
use std::{
    collections::HashMap,
    fs,
    net::IpAddr,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// Later ones win: dnsmasq's leases on OpenWrt, Debian and Pi-hole, those of ISC's dhcpd, and the hosts file.
const FILES: [&str; 5] = [
    "/tmp/dhcp.leases",
    "/var/lib/misc/dnsmasq.leases",
    "/etc/pihole/dhcp.leases",
    "/var/lib/dhcp/dhcpd.leases",
    "/etc/hosts",
];
/// OpenWrt's hosts files, with odhcpd's leases.
const FOLDER: &str = "/tmp/hosts";
const LONGEST: usize = 32;

#[derive(Default)]
pub struct Names {
    by_address: HashMap<IpAddr, String>,
    by_mac: HashMap<Mac, String>,
}

/// A host chooses its own name. Only what a host name may have is kept, so it can do nothing to a terminal.
fn harmless(name: &str) -> String {
    let keep =
        |letter: char| if letter.is_ascii_alphanumeric() || "-_.".contains(letter) { letter } else { '?' };
    name.chars().take(LONGEST).map(keep).collect()
}

impl Names {
    /// From the usual files, as far as they are there, and then from `more`.
    pub fn read(more: &[PathBuf]) -> Result<Self> {
        let mut names = Self::default();
        let listed = fs::read_dir(FOLDER).into_iter().flatten().flatten().map(|entry| entry.path());
        for path in listed.chain(FILES.map(PathBuf::from)).filter(|path| is_trusted(path)) {
            names.add(&text::read_lossily(&path).unwrap_or_default());
        }
        more.iter().try_for_each(|path| text::read_lossily(path).map(|source| names.add(&source)))?;
        Ok(names)
    }

    fn add(&mut self, source: &str) {
        let mut lease: (Option<IpAddr>, Option<Mac>) = (None, None);
        for line in source.lines() {
            let words: Vec<&str> =
                line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            let (address, mac, name) = match words[..] {
                ["lease", address, "{"] => {
                    lease = (address.parse().ok(), None);
                    continue;
                }
                ["hardware", "ethernet", mac] => {
                    lease.1 = mac.trim_end_matches(';').parse().ok();
                    continue;
                }
                ["client-hostname", name, ..] => (lease.0, lease.1, name.trim_matches(['"', ';'])),
                [expiry, mac, address, name, ..] if expiry.parse::<u64>().is_ok() => {
                    (address.parse().ok(), mac.parse().ok(), name)
                }
                [address, name, ..] => (address.parse().ok(), None, name),
                _ => continue,
            };
            if name != "*" && !name.is_empty() {
                self.by_address.extend(address.map(|address: IpAddr| (address, harmless(name))));
                self.by_mac.extend(mac.map(|mac| (mac, harmless(name))));
            }
        }
    }

    /// A lease's address may since have gone to another machine, so the MAC comes first.
    pub fn of(&self, address: Option<IpAddr>, mac: Option<Mac>) -> Option<String> {
        mac.and_then(|mac| self.by_mac.get(&mac)).or_else(|| self.by_address.get(&address?)).cloned()
    }
}

/// Anybody can make a file in /tmp, also a pipe that never ends or a link to a secret.
fn is_trusted(path: &Path) -> bool {
    let is_safe =
        |part: &Path| fs::symlink_metadata(part).is_ok_and(|about| about.uid() < 1000 && !about.is_symlink());
    path.is_file() && (!path.starts_with("/tmp") || path.ancestors().all(is_safe))
}

#[test]
fn each_format_gives_names_and_none_can_steer_a_terminal() {
    let mut names = Names::default();
    names.add(
        "1800000000 02:00:00:00:00:01 10.0.0.1 laptop *\n0 02:00:00:00:00:02 10.0.0.2 * *\n0 77 fd00::3 \x1b[2J\u{202e}x *\n\
         lease 10.0.0.4 {\n  hardware ethernet 02:00:00:00:00:04;\n  client-hostname \"tv\";\n}\n# 10.0.0.2 old\n10.0.0.5\tnas nas.lan # mine",
    );
    let name =
        |address: &str, mac: &str| names.of(address.parse().ok(), mac.parse().ok()).unwrap_or_default();
    assert_eq!(
        ["10.0.0.1", "10.0.0.2", "fd00::3", "10.0.0.5"].map(|address| name(address, "")),
        ["laptop", "", "??2J?x", "nas"]
    );
    assert_eq!(name("10.0.0.1", "02:00:00:00:00:04"), "tv");
}
