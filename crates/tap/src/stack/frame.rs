//! The Ethernet layer. smoltcp's own would ignore frames sent to the gateway's MAC and ARP from
//! another subnet, and both are how guests reach a link-local address.

use std::net::{Ipv4Addr, SocketAddrV4};

use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, ETHERNET_HEADER_LEN, EthernetAddress, EthernetFrame,
    EthernetProtocol, IpProtocol, Ipv4Packet, TcpPacket, TcpSeqNumber,
};

/// Firecracker's, so that a guest's ARP cache stays right when it moves from one to the other.
pub const OUR_MAC: EthernetAddress = EthernetAddress([0x06, 0x01, 0x23, 0x45, 0x67, 0x01]);
pub const PORT: u16 = 80;

/// The guest's end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub mac: EthernetAddress,
    pub address: SocketAddrV4,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Inbound<'a> {
    WhoHas {
        mac: EthernetAddress,
        address: Ipv4Addr,
    },
    /// `opens` is the sequence number of a SYN.
    Segment {
        peer: Peer,
        opens: Option<TcpSeqNumber>,
        packet: &'a [u8],
    },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Ignored {
    BadEthernet,
    Malformed,
    Unusual,
    Unlisted(EthernetAddress),
}

impl From<smoltcp::wire::Error> for Ignored {
    fn from(_: smoltcp::wire::Error) -> Self {
        Self::Malformed
    }
}

/// Checksums go unchecked: a guest with offload leaves them for the host to fill in.
pub fn parse<'a>(
    frame: &'a [u8],
    ours: Ipv4Addr,
    macs: &[[u8; 6]],
) -> Result<Inbound<'a>, Ignored> {
    let frame = EthernetFrame::new_checked(frame).map_err(|_| Ignored::BadEthernet)?;
    let mac = frame.src_addr();
    if !macs.is_empty() && !macs.contains(&mac.0) {
        return Err(Ignored::Unlisted(mac));
    }
    match frame.ethertype() {
        EthernetProtocol::Arp => parse_arp(frame.payload(), mac, ours),
        EthernetProtocol::Ipv4 => parse_ipv4(frame.payload(), mac, ours),
        _ => Err(Ignored::BadEthernet),
    }
}

fn parse_arp(packet: &[u8], mac: EthernetAddress, ours: Ipv4Addr) -> Result<Inbound<'_>, Ignored> {
    match ArpRepr::parse(&ArpPacket::new_checked(packet)?)? {
        ArpRepr::EthernetIpv4 {
            operation: ArpOperation::Request,
            source_protocol_addr: address,
            target_protocol_addr: target,
            ..
        } if target == ours => Ok(Inbound::WhoHas { mac, address }),
        _ => Err(Ignored::Unusual),
    }
}

fn parse_ipv4(packet: &[u8], mac: EthernetAddress, ours: Ipv4Addr) -> Result<Inbound<'_>, Ignored> {
    let ip = Ipv4Packet::new_checked(packet)?;
    if ip.version() != 4 {
        return Err(Ignored::Malformed);
    }
    let fragment = ip.more_frags() || ip.frag_offset() != 0;
    if ip.dst_addr() != ours || ip.next_header() != IpProtocol::Tcp || fragment {
        return Err(Ignored::Unusual);
    }
    let tcp = TcpPacket::new_checked(ip.payload())?;
    if tcp.dst_port() != PORT {
        return Err(Ignored::Unusual);
    }
    let peer = Peer { mac, address: SocketAddrV4::new(ip.src_addr(), tcp.src_port()) };
    let opens = (tcp.syn() && !tcp.ack() && !tcp.rst()).then(|| tcp.seq_number());
    Ok(Inbound::Segment { peer, opens, packet })
}

/// Writes the Ethernet header, and returns the rest of the frame.
pub fn address_to(frame: &mut [u8], mac: EthernetAddress, protocol: EthernetProtocol) -> &mut [u8] {
    let mut header = EthernetFrame::new_unchecked(&mut *frame);
    header.set_dst_addr(mac);
    header.set_src_addr(OUR_MAC);
    header.set_ethertype(protocol);
    &mut frame[ETHERNET_HEADER_LEN..]
}

pub fn arp_reply(ours: Ipv4Addr, mac: EthernetAddress, address: Ipv4Addr) -> [u8; 42] {
    let mut frame = [0; 42];
    let reply = ArpRepr::EthernetIpv4 {
        operation: ArpOperation::Reply,
        source_hardware_addr: OUR_MAC,
        source_protocol_addr: ours,
        target_hardware_addr: mac,
        target_protocol_addr: address,
    };
    reply.emit(&mut ArpPacket::new_unchecked(address_to(&mut frame, mac, EthernetProtocol::Arp)));
    frame
}
