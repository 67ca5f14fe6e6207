//! Routing netlink's messages: a header, a fixed structure and attributes.

use std::io;

pub use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_core::{
    Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NetlinkHeader, NlasIterator,
};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};

/// The size of `struct ifinfomsg`.
pub const LINK_HEADER_SIZE: usize = 16;

/// `struct ifinfomsg`, `struct ifaddrmsg` and `struct tcmsg` have it in the same place.
pub fn interface_index(message: &[u8]) -> Option<i32> {
    Some(i32::from_ne_bytes(message.get(4..8)?.try_into().ok()?))
}

pub fn attribute(kind: u16, value: impl Into<Vec<u8>>) -> DefaultNla {
    DefaultNla::new(kind, value.into())
}

pub fn text_attribute(kind: u16, text: &str) -> DefaultNla {
    attribute(kind, [text.as_bytes(), &[0]].concat())
}

pub fn encode(structure: &[u8], attributes: &[DefaultNla]) -> io::Result<Vec<u8>> {
    let mut bytes = structure.to_vec();
    attributes.emit(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes)
}

pub fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut all = NlasIterator::new(attributes).ok()?;
    all.find(|attribute| attribute.kind_bare() == kind).map(|attribute| attribute.value())
}

pub fn find_text(attributes: &[u8], kind: u16) -> Option<String> {
    Some(String::from_utf8_lossy(find(attributes, kind)?).trim_end_matches('\0').to_owned())
}

/// The messages in one datagram.
pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new(datagram).ok()?;
        let padded = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(padded..).unwrap_or_default();
        Some(message)
    })
}

/// Asks the kernel one thing at a time. A call blocks while another process changes an interface.
pub struct Client {
    socket: Socket,
    sequence: u32,
}

impl Client {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0 })
    }

    /// Returns the payload of the reply, which is empty if the kernel only acknowledges.
    pub fn request(&mut self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<Vec<u8>> {
        Ok(self.exchange(kind, flags, payload)?.pop().unwrap_or_default())
    }

    /// Returns a payload for each object of a kind.
    pub fn dump(&mut self, kind: u16, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.exchange(kind, NLM_F_DUMP, payload)
    }

    fn exchange(&mut self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.sequence = self.sequence.wrapping_add(1);
        let length = (NetlinkHeader::LEN + payload.len()).try_into().map_err(io::Error::other)?;
        let flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let header = NetlinkHeader::from_wire(length, kind, flags, self.sequence, 0);
        let mut request = Vec::new();
        header.emit(&mut request).map_err(io::Error::other)?;
        request.extend(payload);
        self.socket.send(&request, 0)?;

        let mut replies = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for message in messages(&datagram).filter(|m| m.sequence_number() == self.sequence) {
                if !matches!(message.message_type().into(), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
                    replies.push(message.payload().to_vec());
                    continue;
                }
                // Both of these start with zero, or an error's number negated.
                let code = message.payload().first_chunk().ok_or(io::ErrorKind::InvalidData)?;
                return match i32::from_ne_bytes(*code) {
                    0 => Ok(replies),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }
}
