//! Network interfaces.

use super::netlink::{Netlink, attribute, attribute_as, attribute_text, unless_absent};
use anyhow::{Context, Result};
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::{LinkAttribute, LinkFlags, LinkHeader, LinkLayerType, LinkMessage},
};
use std::{fmt, io, str::FromStr};

const HEADER_BYTES: usize = size_of::<libc::ifinfomsg>();

/// A name that the kernel would accept for an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let forbidden =
            |letter: char| matches!(letter, '/' | ':') || letter.is_whitespace() || letter.is_control();
        if !(1..libc::IFNAMSIZ).contains(&name.len())
            || name.contains(forbidden)
            || name == "."
            || name == ".."
        {
            return Err(
                "interface names have 1 to 15 bytes, and no slash, colon or space; see `ip link`".into()
            );
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: InterfaceName,
    pub mtu: u32,
    pub is_up: bool,
    /// 14 on Ethernet; 0 where frames start with the IP header.
    pub header_bytes: u32,
}

/// What changes about an interface without making it another one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activity {
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// The txqueuelen, in packets.
    pub queue_length: u32,
}

/// What kind of device an interface is, and how it stands to others.
#[derive(Clone, Debug)]
pub(crate) struct Details {
    pub kind: String,
    pub group: u32,
    pub address: Vec<u8>,
    /// The indices of the device that it is stacked on, and of the bridge or bond that it is a port of.
    pub parent: Option<u32>,
    pub master: Option<u32>,
    pub is_ppp: bool,
}

impl Details {
    fn parse(body: &[u8]) -> Self {
        let attributes = &body[HEADER_BYTES..];
        let info = attribute(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = attribute_text(info, libc::IFLA_INFO_KIND);
        // A veth names its peer there, and a device from another namespace an index of that one.
        let is_stacked = kind != "veth" && attribute(attributes, libc::IFLA_LINK_NETNSID).is_none();
        Self {
            kind,
            parent: attribute_as(attributes, libc::IFLA_LINK).filter(|_| is_stacked),
            master: attribute_as(attributes, libc::IFLA_MASTER),
            is_ppp: LinkHeader::parse(body).is_ok_and(|header| header.link_layer_type == LinkLayerType::Ppp),
            group: attribute_as(attributes, libc::IFLA_GROUP).unwrap_or(0),
            address: attribute(attributes, libc::IFLA_ADDRESS).unwrap_or_default().into(),
        }
    }
}

impl Link {
    pub fn by_name(netlink: &mut Netlink, name: &InterfaceName) -> io::Result<Option<Self>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.0.clone()));
        Ok(Self::get(netlink, request)?.map(|(link, _)| link))
    }

    pub fn by_index(netlink: &mut Netlink, index: u32) -> io::Result<Option<Self>> {
        Ok(Self::with_activity(netlink, index)?.map(|(link, _)| link))
    }

    pub(crate) fn with_activity(netlink: &mut Netlink, index: u32) -> io::Result<Option<(Self, Activity)>> {
        let mut request = LinkMessage::default();
        request.header.index = index;
        Self::get(netlink, request)
    }

    pub fn require(netlink: &mut Netlink, name: &InterfaceName) -> Result<Self> {
        Self::by_name(netlink, name)?.with_context(|| {
            format!("there is no interface {name}; `ip link` lists them, and `attach --wait` waits for one")
        })
    }

    pub(crate) fn all(netlink: &mut Netlink) -> io::Result<Vec<(Self, Details)>> {
        let bodies = netlink.dump(&RouteNetlinkMessage::GetLink(LinkMessage::default()))?;
        bodies.iter().map(|body| Ok((Self::parse(body)?.0, Details::parse(body)))).collect()
    }

    fn get(netlink: &mut Netlink, request: LinkMessage) -> io::Result<Option<(Self, Activity)>> {
        let answer = unless_absent(netlink.get(RouteNetlinkMessage::GetLink(request), 0), &[libc::ENODEV])?;
        answer.flatten().map(|body| Self::parse(&body)).transpose()
    }

    /// Reads only the attributes that we use: a full parse fails on those that a newer kernel extends.
    fn parse(body: &[u8]) -> io::Result<(Self, Activity)> {
        let header = LinkHeader::parse(body).map_err(io::Error::other)?;
        let attributes = &body[HEADER_BYTES..];

        let is_ethernet = matches!(header.link_layer_type, LinkLayerType::Ether | LinkLayerType::Loopback);
        let [_, _, received_bytes, sent_bytes]: [u64; 4] =
            attribute_as(attributes, libc::IFLA_STATS64).unwrap_or_default();
        let queue_length = attribute_as(attributes, libc::IFLA_TXQLEN).unwrap_or(0);
        let link = Self {
            index: header.index,
            name: InterfaceName(attribute_text(attributes, libc::IFLA_IFNAME)),
            mtu: attribute_as(attributes, libc::IFLA_MTU).unwrap_or(1500),
            is_up: header.flags.contains(LinkFlags::Up),
            header_bytes: if is_ethernet { 14 } else { 0 },
        };
        Ok((link, Activity { received_bytes, sent_bytes, queue_length }))
    }

    /// Runs `add`, which adds a qdisc, and puts the txqueuelen back: the kernel turns one of 0 into 1000.
    pub(crate) fn keeping_queue_length<T>(
        &self,
        netlink: &mut Netlink,
        add: impl FnOnce(&mut Netlink) -> Result<T>,
    ) -> Result<T> {
        let length = |netlink: &mut Netlink| -> io::Result<Option<u32>> {
            Ok(Self::with_activity(netlink, self.index)?.map(|(_, activity)| activity.queue_length))
        };
        let before = length(netlink)?;
        let added = add(netlink);
        if let (Some(before), Some(after)) = (before, length(netlink)?)
            && before != after
        {
            netlink.change(queue_length_change(self.index, before), 0)?;
        }
        added
    }

    pub fn max_frame_bytes(&self) -> u32 {
        self.mtu.clamp(68, 65_536) + self.header_bytes
    }
}

fn queue_length_change(index: u32, packets: u32) -> RouteNetlinkMessage {
    let mut request = LinkMessage::default();
    request.header.index = index;
    request.attributes.push(LinkAttribute::TxQueueLen(packets));
    RouteNetlinkMessage::SetLink(request)
}
