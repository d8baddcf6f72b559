//! A router between two veth devices, with a sender of crafted packets.

use crate::support::{
    frames,
    rig::{FAR, Rig},
};
use aqm_user::{
    kernel::{
        hook::{Hook, kernel_has_tcx},
        program::Program,
    },
    lab::{namespace::Namespace, network::Mib},
};
use aya::programs::TcAttachType;
use socket2::{Domain, SockAddr, Socket, Type};

/// A sender, a router whose `eth0` is the interface under test, and a sink.
pub struct Router {
    sender: Namespace,
    pub rig: Rig,
}

impl Router {
    pub fn new() -> Self {
        let (sender, rig) = (Namespace::new().unwrap(), Rig::new());
        rig.near.configure(&[("ipv4/ip_forward", "1")]).unwrap();
        rig.ip(&format!(
            "link add lan up type veth peer name eth0 netns {}\naddress add 198.18.1.1/24 dev lan",
            sender.path()
        ));
        sender
            .batch(
                "ip",
                "link set eth0 up\naddress add 198.18.1.2/24 dev eth0\nroute add default via 198.18.1.1",
            )
            .unwrap();
        Self { sender, rig }
    }

    /// Puts the baseline program on the hook, until the result is dropped.
    pub fn attach_floor(&self) -> Program {
        if !kernel_has_tcx() {
            self.rig.tc("qdisc add dev eth0 clsact");
        }
        let mut program = Program::load(Hook::Egress).unwrap();
        self.rig.near.within(|| Ok(program.load_baseline()?.attach("eth0", TcAttachType::Egress)?)).unwrap();
        program
    }

    /// A host's UDP packet for the sink, which has no route back for its complaints.
    pub fn packet_from(host: u8, port: u8, bytes: usize) -> Vec<u8> {
        let mut packet = frames::Ipv4 { tos: frames::ECT_0, ..Default::default() }
            .around(frames::UDP, &vec![0; bytes - 34]);
        // To QUIC's port, so that none passes for a call.
        packet[12..24].copy_from_slice(&[198, 18, 1, 2 + host, 198, 18, 0, 2, 0, port, 1, 187]);
        packet
    }

    /// Takes whole packets, and fills in their checksum.
    pub fn socket(&self) -> Socket {
        let socket = self
            .sender
            .within(|| Ok(Socket::new(Domain::IPV4, Type::RAW, Some(libc::IPPROTO_RAW.into()))?))
            .unwrap();
        socket.connect(&SockAddr::from(std::net::SocketAddr::new(FAR.parse().unwrap(), 0))).unwrap();
        // A socket waits for its packets to leave the router's qdisc, unless it has room for them all.
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::SndBufForce, &(64 << 20)).unwrap();
        socket
    }

    pub fn arrived(&self) -> u64 {
        Mib::read(&self.rig.far).unwrap().sum(&["Ip:InReceives"])
    }
}
