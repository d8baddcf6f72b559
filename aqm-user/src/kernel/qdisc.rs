//! Reading, adding and deleting qdiscs, classes and filters.

use super::netlink::{Netlink, attribute, attribute_as, attribute_text, unless_absent};
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_ECHO};
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcAttribute, TcHandle, TcHeader, TcMessage, TcOption},
};
use std::{fmt, io, str::FromStr};

/// `struct tcmsg`.
const HEADER_BYTES: usize = 20;
/// `struct gnet_stats_basic` and `struct gnet_stats_queue`.
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_CHAIN: u16 = 11;
const TCA_HW_OFFLOAD: u16 = 12;
const TIMED_KINDS: [&str; 5] = ["fq", "netem", "etf", "taprio", "plug"];
const CHILDLESS_KINDS: [&str; 8] =
    ["noop", "noqueue", "pfifo", "bfifo", "pfifo_fast", "fq_codel", "cake", "cake_mq"];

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
    /// The driver has moved its queue into the hardware.
    pub is_in_hardware: bool,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Stats {
    pub sent_bytes: u64,
    /// The kernel reports 32 bits, which wrap.
    pub sent_packets: u32,
    pub backlog_bytes: u32,
    pub backlog_packets: u32,
    pub drops: u32,
}

impl Stats {
    fn parse(list: &[u8]) -> Self {
        let [bytes_first, bytes_second, sent_packets]: [u32; 3] =
            attribute_as(list, TCA_STATS_BASIC).unwrap_or_default();
        let [backlog_packets, backlog_bytes, drops]: [u32; 3] =
            attribute_as(list, TCA_STATS_QUEUE).unwrap_or_default();
        let sent_bytes: u64 = bytemuck::cast([bytes_first, bytes_second]);
        Self { sent_bytes, sent_packets, backlog_bytes, backlog_packets, drops }
    }
}

impl Node {
    /// Reads only what we use: this runs every period, and a full parse fails on kinds it half knows.
    fn parse(body: &[u8]) -> io::Result<Self> {
        let header = TcHeader::parse(body).map_err(io::Error::other)?;
        let part = |kind: u16| attribute(&body[HEADER_BYTES..], kind).unwrap_or_default();
        Ok(Self {
            kind: attribute_text(&body[HEADER_BYTES..], libc::TCA_KIND),
            handle: Handle(header.handle.into()),
            parent: Handle(header.parent.into()),
            options: part(libc::TCA_OPTIONS).into(),
            is_in_hardware: part(TCA_HW_OFFLOAD) == [1],
            stats: Stats::parse(part(libc::TCA_STATS2)),
        })
    }

    /// The kernel gives the qdiscs that it made by itself no handle.
    pub fn is_default(&self) -> bool {
        self.handle == Handle::NONE
    }
}

pub(super) fn message(index: u32, parent: Handle, handle: Handle) -> TcMessage {
    let mut message = TcMessage::with_index(index as i32);
    (message.header.parent, message.header.handle) = (TcHandle::from(parent.0), TcHandle::from(handle.0));
    message
}

/// Asks for one object, at a cost that does not grow with the host's other qdiscs as a dump's does.
/// The kernel sends the answer only with the echo flag, and refuses to describe `noop`, the
/// placeholder on an interface that was never up.
fn get(netlink: &mut Netlink, request: RouteNetlinkMessage) -> io::Result<Option<Node>> {
    let answer =
        unless_absent(netlink.get(request, NLM_F_ECHO), &[libc::ENOENT, libc::EINVAL, libc::ENODEV])?;
    answer.flatten().map(|body| Node::parse(&body)).transpose()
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

fn dump_classes(netlink: &mut Netlink, index: u32) -> io::Result<Vec<Vec<u8>>> {
    netlink.dump(&RouteNetlinkMessage::GetTrafficClass(message(index, Handle::NONE, Handle::NONE)))
}

pub fn classes(netlink: &mut Netlink, index: u32) -> io::Result<Vec<Node>> {
    dump_classes(netlink, index)?.iter().map(|body| Node::parse(body)).collect()
}

/// Only the counts of each class, which takes far less time.
pub(crate) fn class_stats(netlink: &mut Netlink, index: u32) -> io::Result<Vec<(Handle, Stats)>> {
    let read = |body: &Vec<u8>| {
        let handle = Handle(TcHeader::parse(body).ok()?.handle.into());
        Some((handle, Stats::parse(attribute(&body[HEADER_BYTES..], libc::TCA_STATS2)?)))
    };
    Ok(dump_classes(netlink, index)?.iter().filter_map(read).collect())
}

pub fn has_filters(netlink: &mut Netlink, index: u32, parent: Handle) -> io::Result<bool> {
    let request = RouteNetlinkMessage::GetTrafficFilter(message(index, parent, Handle::NONE));
    Ok(!netlink.dump(&request)?.is_empty())
}

pub(crate) struct Filter {
    pub kind: String,
    pub priority: u16,
    pub options: Vec<u8>,
    pub handle: Handle,
}

/// The filters that every packet starts with, in the order in which they run.
pub(crate) fn filters(netlink: &mut Netlink, index: u32, parent: Handle) -> io::Result<Vec<Filter>> {
    let request = RouteNetlinkMessage::GetTrafficFilter(message(index, parent, Handle::NONE));
    let mut filters: Vec<Filter> = Vec::new();
    for body in netlink.dump(&request)? {
        let (header, Node { kind, handle, options, .. }) =
            (TcHeader::parse(&body).map_err(io::Error::other)?, Node::parse(&body)?);
        let chain: u32 = attribute_as(&body[HEADER_BYTES..], TCA_CHAIN).unwrap_or(0);
        // An entry without a handle only opens the list of its priority.
        if chain == 0 && handle != Handle::NONE {
            filters.push(Filter { kind, priority: (header.info >> 16) as u16, options, handle });
        }
    }
    Ok(filters)
}

/// The kind of a qdisc on this interface that holds packets until a time, however idle the link is.
pub(crate) fn timed_kind(netlink: &mut Netlink, index: u32, root: &Node) -> io::Result<Option<String>> {
    let is_timed = |node: &Node| TIMED_KINDS.contains(&node.kind.as_str());
    if is_timed(root) || CHILDLESS_KINDS.contains(&root.kind.as_str()) {
        return Ok(is_timed(root).then(|| root.kind.clone()));
    }
    // The kernel cannot list the qdiscs of just one interface.
    let request = RouteNetlinkMessage::GetQueueDiscipline(message(index, Handle::NONE, Handle::NONE));
    for body in netlink.dump(&request)? {
        if TcHeader::parse(&body).is_ok_and(|header| header.index == index as i32) {
            let node = Node::parse(&body)?;
            if is_timed(&node) {
                return Ok(Some(node.kind));
            }
        }
    }
    Ok(None)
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
    netlink.change(root_request(index, handle, kind, options), NLM_F_CREATE)
}

pub(super) fn root_request(
    index: u32,
    handle: Handle,
    kind: &str,
    options: Vec<DefaultNla>,
) -> RouteNetlinkMessage {
    let mut request = message(index, Handle::ROOT, handle);
    request.attributes = vec![
        TcAttribute::Kind(kind.into()),
        TcAttribute::Options(options.into_iter().map(TcOption::Other).collect()),
    ];
    RouteNetlinkMessage::NewQueueDiscipline(request)
}

/// Deletes the qdisc under `parent` if it has this handle, and says whether it did.
pub fn delete(netlink: &mut Netlink, index: u32, parent: Handle, handle: Handle) -> io::Result<bool> {
    let request = RouteNetlinkMessage::DelQueueDiscipline(message(index, parent, handle));
    Ok(unless_absent(netlink.change(request, 0), &[libc::ENOENT, libc::EINVAL, libc::ENODEV])?.is_some())
}
