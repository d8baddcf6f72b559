//! A router with NAT: a rig whose `near` has a bridge `br-lan`, with hosts on it that speak IPv4 and IPv6.

use super::rig::{FAR, NEAR, Rig, nft};
use aqm_user::lab::namespace::Namespace;
use std::{
    net::UdpSocket,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::Duration,
};

pub const FAR_V6: &str = "fd00::2";

pub struct Home {
    pub rig: Rig,
    /// The first is 192.168.1.11, fd00:1::11 and 02:00:00:00:00:11, and so on.
    pub hosts: Vec<Namespace>,
}

impl Home {
    pub fn new(hosts: usize) -> Self {
        let rig = Rig::new();
        let with_ipv6 = |namespace: &Namespace| {
            let settings = [("ipv6/conf/all/disable_ipv6", "0"), ("ipv6/conf/default/accept_dad", "0")];
            namespace.configure(&settings).unwrap();
        };
        [&rig.near, &rig.far].into_iter().for_each(with_ipv6);
        rig.near.configure(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")]).unwrap();
        rig.ip(&format!(
            "address add fd00::1/64 dev eth0 nodad\nroute add default via {FAR}\nlink add br-lan up type bridge\n\
             address add 192.168.1.1/24 dev br-lan\naddress add fd00:1::1/64 dev br-lan nodad"
        ));
        let beyond = format!(
            "address add {FAR_V6}/64 dev eth0 nodad\nroute add fd00:1::/64 via fd00::1\nroute add default via {NEAR}"
        );
        rig.far.batch("ip", &beyond).unwrap();
        nft(
            &rig.near,
            "table ip nat { chain out { type nat hook postrouting priority 100; oifname eth0 masquerade; }; }",
        );
        let host = |number: usize| {
            let host = Namespace::new().unwrap();
            with_ipv6(&host);
            rig.ip(&format!(
                "link add port{number} up master br-lan type veth peer name eth0 netns {}",
                host.path()
            ));
            let lines = format!(
                "link set eth0 address 02:00:00:00:00:{number} up\naddress add 192.168.1.{number}/24 dev eth0\n\
                 address add fd00:1::{number}/64 dev eth0 nodad\nroute add default via 192.168.1.1\nroute add ::/0 via fd00:1::1"
            );
            host.batch("ip", &lines).unwrap();
            host
        };
        Self { hosts: (11..11 + hosts).map(host).collect(), rig }
    }
}

/// A socket in `from` that is connected to one at this address in `to`.
pub fn pair(from: &Namespace, to: &Namespace, address: (&str, u16)) -> (UdpSocket, UdpSocket) {
    let server = to.within(|| Ok(UdpSocket::bind(address)?)).unwrap();
    let client = from
        .within(|| Ok(UdpSocket::bind(if address.0.contains(':') { "[::]:0" } else { "0.0.0.0:0" })?))
        .unwrap();
    client.connect(server.local_addr().unwrap()).unwrap();
    (client, server)
}

/// Each pair's client sends a packet every 10 ms, which its server sends back, until this is dropped.
pub struct Chatter(Arc<AtomicBool>, Option<JoinHandle<()>>);

impl Chatter {
    pub fn start(pairs: Vec<(UdpSocket, UdpSocket)>) -> Self {
        let ends = Arc::new(AtomicBool::new(false));
        let has_ended = ends.clone();
        pairs.iter().for_each(|(_, server)| server.set_nonblocking(true).unwrap());
        let thread = std::thread::spawn(move || {
            while !has_ended.load(Relaxed) {
                for (client, server) in &pairs {
                    drop(client.send(&[0; 300]));
                    while let Ok((_, from)) = server.recv_from(&mut [0; 300]) {
                        drop(server.send_to(&[0; 300], from));
                    }
                }
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        Self(ends, Some(thread))
    }
}

impl Drop for Chatter {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        self.1.take().map(JoinHandle::join);
    }
}
