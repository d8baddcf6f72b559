//! Requests over route netlink. The kernel answers within the call that sends.

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_HEADER_SIZE, NLA_TYPE_MASK, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR,
    NLM_F_MULTIPART, NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use std::{convert::Infallible, io, net::IpAddr};

/// The kernel fills no dump message beyond 32 KiB.
const BUFFER_BYTES: usize = 64 * 1024;
const DUMP_ATTEMPTS: usize = 5;

/// The body of an answer, left for the caller to parse only as far as it needs.
struct Body(Vec<u8>);

impl NetlinkDeserializable for Body {
    type Error = Infallible;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self(payload.into()))
    }
}

/// A request to one of netfilter's subsystems.
#[derive(Clone)]
pub(super) struct Netfilter {
    pub kind: u16,
    pub family: libc::c_int,
    /// The subsystem that a batch is for; otherwise zero.
    pub resource: u16,
    pub attributes: Vec<u8>,
}

impl Netfilter {
    /// `struct nfgenmsg`.
    const HEADER_BYTES: usize = 4;

    pub fn new(kind: u16, family: libc::c_int, attributes: &[(u16, &[u8])]) -> Self {
        Self { kind, family, resource: 0, attributes: attribute_list(attributes) }
    }

    pub fn attributes_of(answer: &[u8]) -> &[u8] {
        answer.get(Self::HEADER_BYTES..).unwrap_or_default()
    }
}

impl NetlinkSerializable for Netfilter {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        Self::HEADER_BYTES + self.attributes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(
            &[&[self.family as u8, 0][..], &self.resource.to_be_bytes(), &self.attributes].concat(),
        );
    }
}

/// A socket that stays with the network namespace in which it was opened.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Self::speaking(NETLINK_ROUTE)
    }

    pub(super) fn speaking(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;

        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(BUFFER_BYTES) })
    }

    pub fn change(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(message, flags | NLM_F_ACK).map(drop)
    }

    /// The body of the answer to a request that has just one, and so needs no acknowledgement.
    pub fn get(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<Option<Vec<u8>>> {
        self.exchange(message, flags).map(|(mut bodies, _)| bodies.pop())
    }

    /// A whole dump. One during which its subject changed is repeated.
    pub fn dump(&mut self, message: &RouteNetlinkMessage) -> io::Result<Vec<Vec<u8>>> {
        self.dump_any(message)
    }

    pub(super) fn dump_any(
        &mut self,
        message: &(impl NetlinkSerializable + Clone),
    ) -> io::Result<Vec<Vec<u8>>> {
        for _ in 0..DUMP_ATTEMPTS {
            if let (bodies, false) = self.exchange(message.clone(), NLM_F_DUMP)? {
                return Ok(bodies);
            }
        }
        Err(io::Error::other("the kernel's settings kept changing while they were read; try again"))
    }

    /// Makes all the changes in one system call, so that no signal can end us half way. The kernel
    /// goes on after one that fails, and the first failure is returned.
    pub(super) fn change_all(&mut self, changes: Vec<(impl NetlinkSerializable, u16)>) -> io::Result<()> {
        let (first, count) = (self.sequence, changes.len() as u32);
        let bytes: Vec<u8> =
            changes.into_iter().flat_map(|(message, flags)| self.frame(message, flags | NLM_F_ACK)).collect();
        self.socket.send(&bytes, 0)?;
        (1..=count).try_for_each(|step| self.answers(Some(first.wrapping_add(step)), NLM_F_ACK).map(drop))
    }

    /// Makes the changes as one transaction of nftables.
    pub(super) fn transact(&mut self, changes: Vec<(Netfilter, u16)>) -> io::Result<()> {
        let bound = |kind: libc::c_int| Netfilter {
            resource: libc::NFNL_SUBSYS_NFTABLES as u16,
            ..Netfilter::new(kind as u16, libc::AF_UNSPEC, &[])
        };
        let mut bytes = self.frame(bound(libc::NFNL_MSG_BATCH_BEGIN), 0);
        changes.into_iter().for_each(|(message, flags)| bytes.extend(self.frame(message, flags)));
        bytes.extend(self.frame(bound(libc::NFNL_MSG_BATCH_END), 0));
        self.socket.send(&bytes, 0)?;
        // Nothing asked for an acknowledgement, so only a failure is answered.
        self.answers(None, NLM_F_ACK).map(drop)
    }

    fn frame(&mut self, message: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        framed(message, flags, self.sequence)
    }

    /// The bodies, and whether a dump was interrupted.
    pub(super) fn exchange(
        &mut self,
        message: impl NetlinkSerializable,
        flags: u16,
    ) -> io::Result<(Vec<Vec<u8>>, bool)> {
        let bytes = self.frame(message, flags);
        self.socket.send(&bytes, 0)?;
        self.answers(Some(self.sequence), flags)
    }

    fn answers(&mut self, sequence: Option<u32>, flags: u16) -> io::Result<(Vec<Vec<u8>>, bool)> {
        let (mut bodies, mut interrupted) = (Vec::new(), false);
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, libc::MSG_DONTWAIT) {
                // The kernel says nothing of a qdisc that it hides, such as `noop`.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && bodies.is_empty() => {
                    return Ok((bodies, false));
                }
                other => other?,
            };
            let mut rest = self.buffer.as_slice();
            while !rest.is_empty() {
                let answer = NetlinkMessage::<Body>::deserialize(rest).map_err(io::Error::other)?;
                rest = rest.get((answer.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
                // What is left of a request that failed half way.
                if sequence.is_some_and(|sequence| answer.header.sequence_number != sequence) {
                    continue;
                }
                interrupted |= answer.header.flags & NLM_F_DUMP_INTR != 0;
                let code = match answer.payload {
                    NetlinkPayload::InnerMessage(Body(body)) => {
                        bodies.push(body);
                        if flags & NLM_F_ACK != 0 || answer.header.flags & NLM_F_MULTIPART != 0 {
                            continue;
                        }
                        0
                    }
                    NetlinkPayload::Error(error) => error.raw_code(),
                    NetlinkPayload::Done(done) => done.code,
                    _ => continue,
                };
                return if code < 0 {
                    Err(io::Error::from_raw_os_error(-code))
                } else {
                    Ok((bodies, interrupted))
                };
            }
        }
    }
}

/// A request as the bytes to send.
pub(super) fn framed(message: impl NetlinkSerializable, flags: u16, sequence: u32) -> Vec<u8> {
    let mut request = NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
    request.header.flags = flags | NLM_F_REQUEST;
    request.header.sequence_number = sequence;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    bytes
}

/// Attributes as the bytes of a list.
pub(super) fn attribute_list(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let attributes: Vec<DefaultNla> =
        attributes.iter().map(|(kind, value)| DefaultNla::new(*kind, value.to_vec())).collect();
    let mut bytes = vec![0; attributes.as_slice().buffer_len()];
    attributes.as_slice().emit(&mut bytes);
    bytes
}

/// The kind and the value of each attribute in a list. The crate's iterator takes a tenth of the daemon's time.
pub(super) fn attributes(mut list: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[first, second, third, fourth, ..] = list else { return None };
        let length = usize::from(u16::from_ne_bytes([first, second]));
        let value = list.get(NLA_HEADER_SIZE..length)?;
        list = list.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([third, fourth]) & NLA_TYPE_MASK, value))
    })
}

/// The value of attribute `kind` in a list of attributes.
pub fn attribute(list: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(list).find_map(|(found, value)| (found == kind).then_some(value))
}

/// The string in attribute `kind`; empty if there is none.
pub(super) fn attribute_text(list: &[u8], kind: u16) -> String {
    text(attribute(list, kind).unwrap_or_default())
}

pub(super) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value).trim_end_matches('\0').into()
}

pub(super) fn address(value: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(value)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from))
        .ok()
}

/// The struct or number at the start of attribute `kind`. Newer kernels may have appended to it.
pub fn attribute_as<T: bytemuck::Pod>(list: &[u8], kind: u16) -> Option<T> {
    attribute(list, kind)?.get(..size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

/// `None` if the kernel answered with one of the error numbers that mean "there is none".
pub fn unless_absent<T>(result: io::Result<T>, absent: &[i32]) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.raw_os_error().is_some_and(|code| absent.contains(&code)) => Ok(None),
        other => other.map(Some),
    }
}

#[test]
fn attributes_are_read_as_the_crate_reads_them() {
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..5000 {
        let values: Vec<Vec<u8>> = (0..4).map(|_| vec![random.u8(..); random.usize(..9)]).collect();
        let pairs: Vec<(u16, &[u8])> = values.iter().map(|value| (random.u16(..), &value[..])).collect();
        let mut list = attribute_list(&pairs);
        let place = random.usize(..list.len());
        if random.bool() {
            list[place] = random.u8(..12)
        } else {
            list.truncate(place)
        }
        let theirs = netlink_packet_core::NlasIterator::new(&list[..]).map_while(Result::ok);
        let theirs: Vec<(u16, Vec<u8>)> = theirs.map(|nla| (nla.kind(), nla.value().into())).collect();
        assert_eq!(attributes(&list).map(|(kind, value)| (kind, value.into())).collect::<Vec<_>>(), theirs);
    }
}
