//! DHCP messages on the wire (RFC 2131). Options stay bytes: firmware sends many that are
//! malformed, and one that we do not read must not cost a machine its boot.

use std::net::Ipv4Addr;

use firstlight_model::Mac;

/// Option codes (RFC 2132, 3004, 3011, 3046 and 4578).
pub mod code {
    pub const PAD: u8 = 0;
    pub const SUBNET_MASK: u8 = 1;
    pub const ROUTER: u8 = 3;
    pub const DNS: u8 = 6;
    pub const HOSTNAME: u8 = 12;
    pub const VENDOR_OPTIONS: u8 = 43;
    pub const REQUESTED_ADDRESS: u8 = 50;
    pub const LEASE_TIME: u8 = 51;
    pub const OVERLOAD: u8 = 52;
    pub const MESSAGE_TYPE: u8 = 53;
    pub const SERVER_ID: u8 = 54;
    pub const VENDOR_CLASS: u8 = 60;
    pub const CLIENT_ID: u8 = 61;
    pub const USER_CLASS: u8 = 77;
    pub const RELAY_INFO: u8 = 82;
    pub const ARCHITECTURE: u8 = 93;
    pub const MACHINE_ID: u8 = 97;
    pub const SUBNET_SELECTION: u8 = 118;
    pub const IPXE: u8 = 175;
    pub const END: u8 = 255;
}

/// Sub-options of [`code::RELAY_INFO`].
pub mod relay {
    /// RFC 3527: an address on the client's segment, where `giaddr` is on another.
    pub const LINK_SELECTION: u8 = 5;
    /// RFC 5107: the relay's address, which the client is to take for the server's.
    pub const SERVER_ID_OVERRIDE: u8 = 11;
    /// RFC 8357: the relay listens on the port that it sent from.
    pub const SOURCE_PORT: u8 = 19;
}

/// Values of [`code::MESSAGE_TYPE`].
pub mod kind {
    pub const DISCOVER: u8 = 1;
    pub const OFFER: u8 = 2;
    pub const REQUEST: u8 = 3;
    pub const DECLINE: u8 = 4;
    pub const ACK: u8 = 5;
    pub const NAK: u8 = 6;
    pub const INFORM: u8 = 8;
}

mod field {
    use std::ops::Range;

    pub const XID: usize = 4;
    pub const FLAGS: usize = 10;
    pub const CIADDR: usize = 12;
    pub const YIADDR: usize = 16;
    pub const SIADDR: usize = 20;
    pub const GIADDR: usize = 24;
    pub const CHADDR: usize = 28;
    pub const SNAME: Range<usize> = 44..108;
    pub const FILE: Range<usize> = 108..236;
    pub const COOKIE: usize = 236;
    pub const OPTIONS: usize = 240;
}

/// The operation, then Ethernet and the length of its addresses.
const REQUEST_START: [u8; 3] = [1, 1, 6];
const REPLY_START: [u8; 3] = [2, 1, 6];
const COOKIE: [u8; 4] = [99, 130, 83, 99];
const BROADCAST_FLAG: u8 = 0x80;

/// Some relays and ROMs drop anything shorter than a BOOTP message (RFC 1542, section 2.1).
const MIN_LENGTH: usize = 300;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PacketError {
    #[error("not a DHCP request from an Ethernet client")]
    Foreign,
    #[error("option {0} is cut short")]
    Truncated(u8),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options(Vec<(u8, Vec<u8>)>);

impl Options {
    #[cfg_attr(not(test), allow(dead_code, reason = "tests and fuzzers read replies with it"))]
    pub fn parse(bytes: &[u8]) -> Result<Self, PacketError> {
        let mut options = Self::default();
        options.read(bytes).map(|()| options)
    }

    pub fn get(&self, code: u8) -> Option<&[u8]> {
        self.0.iter().find(|(known, _)| *known == code).map(|(_, value)| value.as_slice())
    }

    pub fn address(&self, code: u8) -> Option<Ipv4Addr> {
        let octets: [u8; 4] = *self.get(code)?.first_chunk()?;
        (octets != [0; 4]).then(|| octets.into())
    }

    /// The sub-options of an option, up to any that is cut short.
    pub fn nested(&self, code: u8) -> Option<Self> {
        let mut options = Self::default();
        _ = options.read(self.get(code)?);
        Some(options)
    }

    /// Repeats of an option are parts of one value (RFC 3396).
    pub fn add(&mut self, code: u8, value: &[u8]) {
        match self.0.iter_mut().find(|(known, _)| *known == code) {
            Some((_, start)) => start.extend(value),
            None => self.0.push((code, value.to_vec())),
        }
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|(code, value)| emit_option(out, *code, value));
    }

    fn read(&mut self, mut bytes: &[u8]) -> Result<(), PacketError> {
        loop {
            bytes = match *bytes {
                [] | [code::END, ..] => return Ok(()),
                [code::PAD, ref rest @ ..] => rest,
                [code] => return Err(PacketError::Truncated(code)),
                [code, length, ref rest @ ..] => {
                    let (value, rest) =
                        rest.split_at_checked(length.into()).ok_or(PacketError::Truncated(code))?;
                    self.add(code, value);
                    rest
                }
            };
        }
    }
}

/// Writes nothing for an empty value.
fn emit_option(out: &mut Vec<u8>, code: u8, value: &[u8]) {
    for part in value.chunks(u8::MAX.into()) {
        out.extend([code, u8::try_from(part.len()).unwrap_or(u8::MAX)]);
        out.extend(part);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub kind: u8,
    pub xid: [u8; 4],
    pub broadcast: bool,
    pub mac: Mac,
    /// `ciaddr`: the address that the client already has.
    pub address: Option<Ipv4Addr>,
    /// `giaddr`.
    pub relay: Option<Ipv4Addr>,
    pub options: Options,
}

impl Request {
    pub fn parse(bytes: &[u8]) -> Result<Self, PacketError> {
        let (header, rest) = bytes.split_first_chunk().ok_or(PacketError::Foreign)?;
        if at(header, 0) != REQUEST_START || at(header, field::COOKIE) != COOKIE {
            return Err(PacketError::Foreign);
        }
        // As in dnsmasq, an option that is cut short ends the list, and those before it count.
        let mut options = Options::default();
        let outcome = options.read(rest);
        let overload = options.get(code::OVERLOAD).and_then(<[u8]>::first).copied().unwrap_or(0);
        for (bit, place) in [(1, field::FILE), (2, field::SNAME)] {
            if overload & bit != 0 {
                _ = options.read(&header[place]);
            }
        }
        let kind = options.get(code::MESSAGE_TYPE).and_then(<[u8]>::first);
        let address = |offset| {
            Some(Ipv4Addr::from(at::<4>(header, offset))).filter(|ip| !ip.is_unspecified())
        };
        Ok(Self {
            kind: *kind.ok_or(outcome.err().unwrap_or(PacketError::Foreign))?,
            xid: at(header, field::XID),
            broadcast: header[field::FLAGS] & BROADCAST_FLAG != 0,
            mac: Mac(at(header, field::CHADDR)),
            address: address(field::CIADDR),
            relay: address(field::GIADDR),
            options,
        })
    }

    /// What the relay says of the request. Without a relay, it would be the client's own claim.
    pub fn relay_info(&self) -> Options {
        self.relay.and_then(|_| self.options.nested(code::RELAY_INFO)).unwrap_or_default()
    }
}

fn at<const N: usize>(header: &[u8; field::OPTIONS], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| header[offset + index])
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub kind: u8,
    pub broadcast: bool,
    /// `yiaddr`.
    pub leased: Option<Ipv4Addr>,
    /// `siaddr`.
    pub next_server: Option<Ipv4Addr>,
    pub server_name: String,
    pub file: String,
    pub options: Options,
}

impl Reply {
    pub fn emit(&self, request: &Request) -> Vec<u8> {
        let mut out = vec![0; field::OPTIONS];
        let mut put = |offset: usize, bytes: &[u8]| {
            out[offset..offset + bytes.len()].copy_from_slice(bytes);
        };
        put(0, &REPLY_START);
        put(field::XID, &request.xid);
        put(field::FLAGS, &[if self.broadcast { BROADCAST_FLAG } else { 0 }]);
        for (offset, address) in [
            (field::CIADDR, request.address.filter(|_| self.kind == kind::ACK)),
            (field::YIADDR, self.leased),
            (field::SIADDR, self.next_server),
            (field::GIADDR, request.relay),
        ] {
            put(offset, &address.unwrap_or(Ipv4Addr::UNSPECIFIED).octets());
        }
        put(field::CHADDR, &request.mac.0);
        for (place, text) in [(field::SNAME, &self.server_name), (field::FILE, &self.file)] {
            put(place.start, &text.as_bytes()[..text.len().min(place.len() - 1)]);
        }
        put(field::COOKIE, &COOKIE);
        emit_option(&mut out, code::MESSAGE_TYPE, &[self.kind]);
        self.options.emit(&mut out);
        // A relay expects its own option back, and last (RFC 3046, section 2.2).
        let relay_info = request.options.get(code::RELAY_INFO).unwrap_or_default();
        emit_option(&mut out, code::RELAY_INFO, relay_info);
        out.push(code::END);
        out.resize(out.len().max(MIN_LENGTH), code::PAD);
        out
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// A DISCOVER from 02:02:02:02:02:02 with these bytes after its message type.
    pub fn discover(options: &[u8]) -> Vec<u8> {
        let mut bytes = vec![0; field::COOKIE];
        bytes[..3].copy_from_slice(&REQUEST_START);
        bytes[field::CHADDR..][..6].fill(2);
        [&bytes, &COOKIE[..], &[53, 1, 1], options].concat()
    }

    #[test]
    fn repeats_join_across_overloaded_fields() {
        let mut bytes = discover(b"\x3c\x03PXE\x00\x34\x01\x03\x3c\x02Cl\xff");
        bytes[field::FILE][..5].copy_from_slice(b"\x3c\x02ie\xff");
        bytes[field::SNAME][..5].copy_from_slice(b"\x3c\x02nt\xff");
        let request = Request::parse(&bytes).unwrap();
        assert_eq!(request.options.get(code::VENDOR_CLASS), Some(&b"PXEClient"[..]));
    }

    #[test]
    fn options_before_a_damaged_one_count() {
        let options = Request::parse(&discover(&[93, 2, 0, 7, 60, 9, 1])).unwrap().options;
        assert_eq!((options.get(93), options.get(60)), (Some(&[0, 7][..]), None));
    }

    #[test]
    fn what_is_not_a_whole_request_is_refused() {
        assert_eq!(Request::parse(&discover(&[])[..242]), Err(PacketError::Truncated(53)));
        assert_eq!(Request::parse(&discover(&[])[..239]), Err(PacketError::Foreign));
        let reply = Reply::default().emit(&Request::parse(&discover(&[])).unwrap());
        assert_eq!(Request::parse(&reply), Err(PacketError::Foreign));
    }

    proptest! {
        #[test]
        fn options_of_any_length_read_back(code in 1u8..255, value in vec(any::<u8>(), 1..700)) {
            let (mut options, mut bytes) = (Options::default(), Vec::new());
            options.add(code, &value);
            options.emit(&mut bytes);
            prop_assert_eq!(Options::parse(&bytes), Ok(options));
        }
    }
}
