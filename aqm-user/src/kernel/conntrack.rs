//! Asks connection tracking which host is behind a flow that this machine has translated.

use super::netlink::{Netlink, attribute, attribute_as, attribute_list};
use netlink_packet_core::{NLA_F_NESTED, NLM_F_ACK, NetlinkSerializable};
use netlink_sys::protocols::NETLINK_NETFILTER;
use std::net::{IpAddr, SocketAddr};

/// `IPCTNL_MSG_CT_GET` of `NFNL_SUBSYS_CTNETLINK`.
const GET: u16 = 0x101;
/// `struct nfgenmsg`.
const HEADER_BYTES: usize = 4;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
/// The destination's number follows each of these.
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;

struct Request(Vec<u8>);

impl NetlinkSerializable for Request {
    fn message_type(&self) -> u16 {
        GET
    }

    fn buffer_len(&self) -> usize {
        self.0.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.0);
    }
}

#[derive(Default)]
pub struct Conntrack(Option<Netlink>);

impl Conntrack {
    /// The address behind `local`, for a flow as it is on the WAN side. `None` if it is not tracked.
    pub fn host_behind(&mut self, protocol: u8, local: SocketAddr, remote: SocketAddr) -> Option<IpAddr> {
        // Asking would load the modules on a machine that does not use them.
        if self.0.is_none() && is_in_use() {
            self.0 = Netlink::speaking(NETLINK_NETFILTER).ok();
        }
        let netlink = self.0.as_mut()?;
        // Whoever opened the connection, what arrives from outside is one of its two tuples.
        let (family, source) =
            if local.is_ipv4() { (libc::AF_INET, CTA_IP_V4_SRC) } else { (libc::AF_INET6, CTA_IP_V6_SRC) };
        let addresses = attribute_list(&[(source, &octets(remote.ip())), (source + 1, &octets(local.ip()))]);
        let ports = attribute_list(&[
            (CTA_PROTO_NUM, &[protocol]),
            (CTA_PROTO_SRC_PORT, &remote.port().to_be_bytes()),
            (CTA_PROTO_DST_PORT, &local.port().to_be_bytes()),
        ]);
        let tuple = attribute_list(&[
            (CTA_TUPLE_IP | NLA_F_NESTED, &addresses),
            (CTA_TUPLE_PROTO | NLA_F_NESTED, &ports),
        ]);
        let request =
            [&[family as u8, 0, 0, 0][..], &attribute_list(&[(CTA_TUPLE_ORIG | NLA_F_NESTED, &tuple)])]
                .concat();
        // The answer claims to be one of many, so only an acknowledgement ends it.
        let answer = netlink.exchange(Request(request), NLM_F_ACK).ok()?.0.pop()?;

        // The other tuple starts at the host.
        let sender = |kind: u16| -> Option<IpAddr> {
            let addresses = attribute(attribute(answer.get(HEADER_BYTES..)?, kind)?, CTA_TUPLE_IP)?;
            let short = attribute_as::<[u8; 4]>(addresses, CTA_IP_V4_SRC).map(IpAddr::from);
            short.or_else(|| attribute_as::<[u8; 16]>(addresses, CTA_IP_V6_SRC).map(IpAddr::from))
        };
        [CTA_TUPLE_ORIG, CTA_TUPLE_REPLY]
            .into_iter()
            .filter_map(sender)
            .find(|address| *address != remote.ip())
    }
}

fn is_in_use() -> bool {
    std::fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count")
        .is_ok_and(|count| count.trim() != "0")
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
