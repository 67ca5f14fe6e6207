//! DHCP from the client's side, written apart from the server's code.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
};

pub const DISCOVER: u8 = 1;
pub const OFFER: u8 = 2;
pub const REQUEST: u8 = 3;
pub const DECLINE: u8 = 4;
pub const ACK: u8 = 5;
pub const NAK: u8 = 6;
pub const INFORM: u8 = 8;

pub const CIADDR: usize = 12;
pub const YIADDR: usize = 16;
pub const SIADDR: usize = 20;
pub const GIADDR: usize = 24;

pub const EVERYONE: &str = "255.255.255.255:67";

pub fn mac(number: u16) -> String {
    let [high, low] = number.to_be_bytes();
    format!("52:54:00:ab:{high:02x}:{low:02x}")
}

#[derive(Clone)]
pub struct Packet(pub Vec<u8>);

impl Packet {
    /// From `mac(machine)`.
    pub fn new(kind: u8, machine: u16) -> Self {
        let mut bytes = vec![0; 236];
        bytes[..8].copy_from_slice(b"\x01\x01\x06\0xid!");
        bytes[28..32].copy_from_slice(&[0x52, 0x54, 0, 0xab]);
        bytes[32..34].copy_from_slice(&machine.to_be_bytes());
        bytes.extend([99, 130, 83, 99]);
        Self(bytes).option(53, &[kind])
    }

    pub fn option(mut self, code: u8, value: &[u8]) -> Self {
        self.0.extend([&[code, value.len().try_into().unwrap()], value].concat());
        self
    }

    pub fn arch(self, number: u8) -> Self {
        self.option(93, &[0, number])
    }

    /// Stock iPXE with these features.
    pub fn ipxe(self, features: &[u8]) -> Self {
        let list: Vec<u8> = features.iter().flat_map(|feature| [*feature, 1, 1]).collect();
        self.option(77, b"iPXE").option(175, &list)
    }

    pub fn address(mut self, field: usize, address: &str) -> Self {
        self.0[field..][..4].copy_from_slice(&address.parse::<Ipv4Addr>().unwrap().octets());
        self
    }

    pub fn send(&self, socket: &UdpSocket, to: &str) {
        socket.send_to(&[&self.0[..], &[255]].concat(), to).unwrap();
    }

    #[track_caller]
    pub fn ask(&self, socket: &UdpSocket, to: &str) -> Answer {
        self.send(socket, to);
        let answer = Answer::receive(socket);
        assert_eq!((&answer.bytes[4..8], &answer.bytes[28..34]), (&self.0[4..8], &self.0[28..34]));
        answer
    }
}

pub struct Answer {
    pub from: SocketAddr,
    pub bytes: Vec<u8>,
    options: BTreeMap<u8, Vec<u8>>,
}

impl Answer {
    #[track_caller]
    pub fn receive(socket: &UdpSocket) -> Self {
        let mut bytes = vec![0; 2000];
        let (length, from) = socket.recv_from(&mut bytes).expect("an answer");
        bytes.truncate(length);
        assert!(length >= 300 && bytes[0] == 2);
        let (mut options, mut rest) = (BTreeMap::new(), &bytes[240..]);
        while rest[0] != 255 {
            let (option, after) = rest.split_at(2 + usize::from(rest[1]));
            options.insert(option[0], option[2..].to_vec());
            rest = after;
        }
        Self { from, bytes, options }
    }

    pub fn machine(&self) -> u16 {
        u16::from_be_bytes([self.bytes[32], self.bytes[33]])
    }

    /// Empty if the answer has no such option.
    pub fn option(&self, code: u8) -> &[u8] {
        self.options.get(&code).map_or(&[], Vec::as_slice)
    }

    pub fn address(&self, field: usize) -> String {
        Ipv4Addr::from(<[u8; 4]>::try_from(&self.bytes[field..][..4]).unwrap()).to_string()
    }

    pub fn server_name(&self) -> &str {
        str::from_utf8(&self.bytes[44..108]).unwrap().trim_end_matches('\0')
    }

    pub fn file(&self) -> &str {
        str::from_utf8(&self.bytes[108..236]).unwrap().trim_end_matches('\0')
    }
}

/// Asserts that nothing is waiting. Ask only once the server has logged its refusal.
#[track_caller]
pub fn assert_unanswered(socket: &UdpSocket) {
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv(&mut [0; 4]).is_err(), "there was an answer");
    socket.set_nonblocking(false).unwrap();
}
