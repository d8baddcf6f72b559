//! Reading, adding and deleting qdiscs, classes and filters.

use super::netlink::{Netlink, unless_absent};
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_ECHO, Nla, Parseable};
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcAttribute, TcHandle, TcMessage, TcOption, TcStats2},
};
use std::{fmt, io, str::FromStr};

/// The `major:minor` of a qdisc or class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle(pub u32);

impl Handle {
    pub const NONE: Self = Self(0);
    pub const ROOT: Self = Self(0xffff_ffff);
    /// The parent of a clsact or ingress qdisc, and the parents of its filters.
    pub const CLSACT: Self = Self(0xffff_fff1);
    pub const CLSACT_FILTERS: [Self; 2] = [Self(0xffff_fff2), Self(0xffff_fff3)];

    pub fn major(self) -> u32 {
        self.0 >> 16
    }
}

impl FromStr for Handle {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let part = |digits: &str| u16::from_str_radix(digits, 16).ok().map(u32::from);
        (text.split_once(':').and_then(|(major, minor)| Some(Self(part(major)? << 16 | part(minor)?))))
            .ok_or_else(|| format!("`{text}` is not a class; write it as `tc class show` does, like 1:10"))
    }
}

impl fmt::Display for Handle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:x}:{:x}", self.major(), self.0 & 0xffff)
    }
}

crate::serde_as_text!(Handle);

/// A qdisc or a class.
#[derive(Clone, Debug, Default)]
pub struct Node {
    pub kind: String,
    pub handle: Handle,
    pub parent: Handle,
    /// The kind's own list of attributes.
    pub options: Vec<u8>,
    pub stats: Stats,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub sent_bytes: u64,
    /// The kernel reports 32 bits, which wrap.
    pub sent_packets: u32,
    pub backlog_bytes: u32,
    pub backlog_packets: u32,
    pub drops: u32,
}

impl Node {
    fn parse(body: &[u8]) -> io::Result<Self> {
        let message = TcMessage::parse(body).map_err(io::Error::other)?;
        let (handle, parent) = (Handle(message.header.handle.into()), Handle(message.header.parent.into()));
        let mut node = Self { handle, parent, ..Self::default() };
        for attribute in message.attributes {
            match attribute {
                TcAttribute::Kind(kind) => node.kind = kind,
                TcAttribute::Options(options) => {
                    if let [TcOption::Other(whole)] = options.as_slice() {
                        node.options = vec![0; whole.value_len()];
                        whole.emit_value(&mut node.options);
                    }
                }
                TcAttribute::Stats2(parts) => parts.iter().for_each(|part| node.stats.absorb(part)),
                _ => {}
            }
        }
        Ok(node)
    }

    /// The kernel gives the qdiscs that it made by itself no handle.
    pub fn is_default(&self) -> bool {
        self.handle == Handle::NONE
    }
}

impl Stats {
    fn absorb(&mut self, part: &TcStats2) {
        match part {
            TcStats2::Basic(sent) => (self.sent_bytes, self.sent_packets) = (sent.bytes, sent.packets),
            TcStats2::Queue(queue) => {
                (self.backlog_bytes, self.backlog_packets, self.drops) =
                    (queue.backlog, queue.qlen, queue.drops)
            }
            _ => {}
        }
    }
}

fn message(index: u32, parent: Handle, handle: Handle) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    (message.header.parent, message.header.handle) = (TcHandle::from(parent.0), TcHandle::from(handle.0));
    message
}

/// Asks for one object, at a cost that does not grow with the host's other qdiscs as a dump's does.
/// The kernel sends the answer only with the echo flag, and refuses to describe `noop`, the
/// placeholder on an interface that was never up.
fn get(netlink: &mut Netlink, request: RouteNetlinkMessage) -> io::Result<Option<Node>> {
    let answers =
        unless_absent(netlink.request(request, NLM_F_ECHO), &[libc::ENOENT, libc::EINVAL, libc::ENODEV])?;
    answers.iter().flatten().next().map(|body| Node::parse(body)).transpose()
}

pub fn under(netlink: &mut Netlink, index: u32, parent: Handle) -> io::Result<Option<Node>> {
    get(netlink, RouteNetlinkMessage::GetQueueDiscipline(message(index, parent, Handle::NONE)))
}

pub fn root(netlink: &mut Netlink, index: u32) -> io::Result<Node> {
    Ok(under(netlink, index, Handle::ROOT)?
        .unwrap_or_else(|| Node { kind: "noop".into(), ..Node::default() }))
}

pub fn class(netlink: &mut Netlink, index: u32, handle: Handle) -> io::Result<Option<Node>> {
    get(netlink, RouteNetlinkMessage::GetTrafficClass(message(index, Handle::NONE, handle)))
}

pub fn classes(netlink: &mut Netlink, index: u32) -> io::Result<Vec<Node>> {
    let request = RouteNetlinkMessage::GetTrafficClass(message(index, Handle::NONE, Handle::NONE));
    netlink.dump(&request)?.iter().map(|body| Node::parse(body)).collect()
}

pub fn has_filters(netlink: &mut Netlink, index: u32, parent: Handle) -> io::Result<bool> {
    let request = RouteNetlinkMessage::GetTrafficFilter(message(index, parent, Handle::NONE));
    Ok(!netlink.dump(&request)?.is_empty())
}

/// Adds a root qdisc in place of the default, or changes the one that has this handle. The kernel
/// refuses if the root is any other, so a tree that somebody has just made is safe.
pub fn set_root(
    netlink: &mut Netlink,
    index: u32,
    handle: Handle,
    kind: &str,
    options: Vec<DefaultNla>,
) -> io::Result<()> {
    let mut request = message(index, Handle::ROOT, handle);
    request.attributes = vec![
        TcAttribute::Kind(kind.into()),
        TcAttribute::Options(options.into_iter().map(TcOption::Other).collect()),
    ];
    netlink.request(RouteNetlinkMessage::NewQueueDiscipline(request), NLM_F_CREATE).map(drop)
}

/// Deletes the qdisc under `parent` if it has this handle, and says whether it did.
pub fn delete(netlink: &mut Netlink, index: u32, parent: Handle, handle: Handle) -> io::Result<bool> {
    let request = RouteNetlinkMessage::DelQueueDiscipline(message(index, parent, handle));
    Ok(unless_absent(netlink.request(request, 0), &[libc::ENOENT, libc::EINVAL, libc::ENODEV])?.is_some())
}
