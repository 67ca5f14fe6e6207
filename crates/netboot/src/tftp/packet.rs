//! TFTP on the wire (RFC 1350), with the options of RFC 2347, 2348, 2349 and 7440.

use std::time::Duration;

const RRQ: u8 = 1;
const WRQ: u8 = 2;
const DATA: u8 = 3;
const ACK: u8 = 4;
const ERROR: u8 = 5;
const OACK: u8 = 6;

/// The headers of IPv4, UDP and TFTP.
const OVERHEAD: usize = 32;
const MIN_BLOCK: usize = 8;
const MAX_BLOCK: usize = 65_464;

/// A longer burst overruns the receive ring of a NIC under its firmware's driver.
const MAX_WINDOW: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("file not found")]
    NotFound,
    #[error("this machine may not boot; the server's log says why")]
    Refused,
    #[error("this server is read-only")]
    ReadOnly,
    #[error("only octet (binary) mode is served")]
    Mode,
    #[error("malformed request")]
    Malformed,
    #[error("too many transfers (--max-tftp-transfers)")]
    Busy,
}

impl Fault {
    pub fn emit(self) -> Vec<u8> {
        let code = match self {
            Self::Busy => 0,
            Self::NotFound => 1,
            Self::Refused | Self::ReadOnly => 2,
            Self::Mode | Self::Malformed => 4,
        };
        [&[0, ERROR, 0, code], self.to_string().as_bytes(), &[0]].concat()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct ReadRequest {
    pub name: String,
    /// Those with a number for a value, named in lower case.
    options: Vec<(String, usize)>,
}

/// How one transfer runs.
#[derive(Debug, PartialEq, Eq)]
pub struct Terms {
    pub block_size: usize,
    pub window: usize,
    pub timeout: Duration,
    /// Sent before the data, unless no option was accepted.
    pub oack: Option<Vec<u8>>,
}

impl ReadRequest {
    /// `None` for a packet that is no request. Answering those could start a loop of errors.
    pub fn parse(packet: &[u8]) -> Option<Result<Self, Fault>> {
        match packet {
            [0, RRQ, fields @ ..] => Some(Self::from_fields(fields)),
            [0, WRQ, ..] => Some(Err(Fault::ReadOnly)),
            _ => None,
        }
    }

    fn from_fields(fields: &[u8]) -> Result<Self, Fault> {
        let whole = fields.split_inclusive(|byte| *byte == 0);
        let mut fields = whole.filter_map(|field| field.strip_suffix(&[0]));
        let (name, mode) = fields.next().zip(fields.next()).ok_or(Fault::Malformed)?;
        if !mode.eq_ignore_ascii_case(b"octet") {
            return Err(Fault::Mode);
        }
        let text = |field: &[u8]| String::from_utf8_lossy(field).to_ascii_lowercase();
        let mut options: Vec<(String, usize)> = Vec::new();
        while let Some((name, value)) = fields.next().zip(fields.next()) {
            if let (name, Ok(value)) = (text(name), text(value).parse())
                && options.iter().all(|(earlier, _)| *earlier != name)
            {
                options.push((name, value));
            }
        }
        // Some ROMs read past the end of DHCP's file name, into its End option.
        Ok(Self { name: text(name.strip_suffix(&[0xff]).unwrap_or(name)), options })
    }

    /// Grants what was asked for or less, with blocks that fit the path's `mtu` unfragmented.
    pub fn negotiate(&self, file_size: usize, mtu: usize) -> Terms {
        let mut terms =
            Terms { block_size: 512, window: 1, timeout: Duration::from_secs(1), oack: None };
        for (name, asked) in &self.options {
            let granted = match (name.as_str(), *asked) {
                ("blksize", size @ MIN_BLOCK..) => {
                    let fits = mtu.saturating_sub(OVERHEAD).clamp(MIN_BLOCK, MAX_BLOCK);
                    terms.block_size = size.min(fits);
                    terms.block_size
                }
                ("windowsize", blocks @ 1..) => {
                    terms.window = blocks.min(MAX_WINDOW);
                    terms.window
                }
                ("timeout", seconds @ 1..=255) => {
                    terms.timeout = Duration::from_secs(seconds as u64);
                    seconds
                }
                ("tsize", _) => file_size,
                _ => continue,
            };
            let oack = terms.oack.get_or_insert_with(|| vec![0, OACK]);
            oack.extend(format!("{name}\0{granted}\0").bytes());
        }
        terms
    }
}

/// What a client sends during a transfer.
pub enum Response {
    Ack(u16),
    Error,
    Other,
}

impl Response {
    pub fn parse(packet: &[u8]) -> Self {
        match *packet {
            [0, ACK, high, low, ..] => Self::Ack(u16::from_be_bytes([high, low])),
            [0, ERROR, ..] => Self::Error,
            _ => Self::Other,
        }
    }
}

/// The number on the wire of the `block`th block.
#[expect(clippy::cast_possible_truncation, reason = "after 65,535 comes 0")]
pub fn wire_number(block: usize) -> u16 {
    block as u16
}

pub fn data_header(block: usize) -> [u8; 4] {
    let [high, low] = wire_number(block).to_be_bytes();
    [0, DATA, high, low]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn terms(options: &str) -> Terms {
        let packet = format!("\0\x01f\0OCTET\0{}", options.replace(' ', "\0"));
        ReadRequest::parse(packet.as_bytes()).unwrap().unwrap().negotiate(1234, 1500)
    }

    #[test]
    fn only_what_was_asked_is_granted_and_never_more() {
        for (asked, granted) in [
            ("", None),
            ("blksize 7 timeout 0 windowsize 0 multicast 1 tsize x blksize", None),
            ("TSize 0 BLKSIZE 1456 ", Some("tsize 1234 blksize 1456 ")),
            ("blksize 9000 blksize 512 windowsize 999 ", Some("blksize 1468 windowsize 64 ")),
            ("timeout 3 windowsize 4    ", Some("timeout 3 windowsize 4 ")),
        ] {
            let oack = granted.map(|options| format!("\0\x06{}", options.replace(' ', "\0")));
            assert_eq!(terms(asked).oack, oack.map(String::into_bytes), "{asked}");
        }
    }

    #[test]
    fn requests_are_read_leniently_and_faults_have_their_codes() {
        let parse = |packet: &[u8]| ReadRequest::parse(packet).map(|r| r.map(|r| r.name));
        assert_eq!(parse(b"\0\x01AB/2\xff\0octet\0"), Some(Ok("ab/2".into())));
        assert_eq!(parse(b"\0\x01f\0netascii\0"), Some(Err(Fault::Mode)));
        assert_eq!(parse(b"\0\x01f\0octet"), Some(Err(Fault::Malformed)));
        assert_eq!(parse(b"\0\x02f\0octet\0"), Some(Err(Fault::ReadOnly)));
        assert_eq!(parse(&Fault::Busy.emit()), None);
        assert_eq!([Fault::NotFound, Fault::ReadOnly].map(|fault| fault.emit()[3]), [1, 2]);
    }

    proptest! {
        #[test]
        fn any_request_gives_workable_terms(
            options in r"((blksize|windowsize|timeout|tsize|.?)\x00(-?[0-9]{0,22}|.)\x00?){0,5}",
            mtu in 0usize..70_000,
        ) {
            let packet = format!("\0\x01f\0octet\0{options}");
            let terms = ReadRequest::parse(packet.as_bytes()).unwrap().unwrap().negotiate(1, mtu);
            prop_assert!((MIN_BLOCK..=MAX_BLOCK).contains(&terms.block_size));
            prop_assert!((1..=MAX_WINDOW).contains(&terms.window) && !terms.timeout.is_zero());
        }
    }
}
