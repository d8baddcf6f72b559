//! Requests over route netlink. The kernel answers within the call that sends.

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_MULTIPART,
    NLM_F_REQUEST, NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
    NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use std::{convert::Infallible, io};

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
        for _ in 0..DUMP_ATTEMPTS {
            if let (bodies, false) = self.exchange(message.clone(), NLM_F_DUMP)? {
                return Ok(bodies);
            }
        }
        Err(io::Error::other("the qdiscs kept changing while they were read; try again"))
    }

    /// Makes all the changes in one system call, so that no signal can end us half way. The kernel
    /// goes on after one that fails, and the first failure is returned.
    pub(super) fn change_all(&mut self, changes: Vec<(RouteNetlinkMessage, u16)>) -> io::Result<()> {
        let (first, count) = (self.sequence, changes.len() as u32);
        let bytes: Vec<u8> =
            changes.into_iter().flat_map(|(message, flags)| self.frame(message, flags | NLM_F_ACK)).collect();
        self.socket.send(&bytes, 0)?;
        (1..=count).try_for_each(|step| self.answers(first.wrapping_add(step), NLM_F_ACK).map(drop))
    }

    fn frame(&mut self, message: impl NetlinkSerializable, flags: u16) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = flags | NLM_F_REQUEST;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        bytes
    }

    /// The bodies, and whether a dump was interrupted.
    pub(super) fn exchange(
        &mut self,
        message: impl NetlinkSerializable,
        flags: u16,
    ) -> io::Result<(Vec<Vec<u8>>, bool)> {
        let bytes = self.frame(message, flags);
        self.socket.send(&bytes, 0)?;
        self.answers(self.sequence, flags)
    }

    fn answers(&mut self, sequence: u32, flags: u16) -> io::Result<(Vec<Vec<u8>>, bool)> {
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
                if answer.header.sequence_number != sequence {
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

/// Attributes as the bytes of a list.
pub(super) fn attribute_list(attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let attributes: Vec<DefaultNla> =
        attributes.iter().map(|(kind, value)| DefaultNla::new(*kind, value.to_vec())).collect();
    let mut bytes = vec![0; attributes.as_slice().buffer_len()];
    attributes.as_slice().emit(&mut bytes);
    bytes
}

/// The value of attribute `kind` in a list of attributes.
pub fn attribute(list: &[u8], kind: u16) -> Option<&[u8]> {
    let nla = NlasIterator::new(list).map_while(Result::ok).find(|nla| nla.kind() == kind)?;
    let length = usize::from(nla.length());
    nla.into_inner().get(NLA_HEADER_SIZE..length)
}

/// The string in attribute `kind`; empty if there is none.
pub(super) fn attribute_text(list: &[u8], kind: u16) -> String {
    String::from_utf8_lossy(attribute(list, kind).unwrap_or_default()).trim_end_matches('\0').into()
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
