//! A UDP socket that knows where each datagram arrived, so that it can answer from there.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::{Ipv4Addr, SocketAddrV4},
    os::fd::AsRawFd,
    time::Duration,
};

use nix::{
    libc::{self, c_int, in_addr, in_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg, setsockopt,
        sockopt,
    },
};
use socket2::{Domain, Protocol, SockFilter, Type};
use tokio::{io::Interest, net::UdpSocket};

/// Holds the requests of a few thousand machines that were switched on together.
const KERNEL_BUFFER: usize = 4 << 20;

/// More than a jumbo frame.
pub const MAX_DATAGRAM: usize = 16 << 10;

const UDP_HEADER: usize = 8;

pub struct Socket {
    socket: UdpSocket,
    /// Set for a raw socket, which must read and write UDP's header itself.
    unbound_port: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub peer: SocketAddrV4,
    /// The address that was asked; for a broadcast, the first one of the interface.
    pub local: Ipv4Addr,
    /// Whether it was sent to this host alone.
    pub is_unicast: bool,
    interface: c_int,
}

impl Arrival {
    pub fn interface_index(&self) -> u32 {
        self.interface.cast_unsigned()
    }
}

impl Socket {
    pub fn bind(address: SocketAddrV4, interface: Option<&str>) -> io::Result<Self> {
        let socket = open(Type::DGRAM, interface)?;
        socket.bind(&address.into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, unbound_port: None })
    }

    /// Gets a copy of whatever arrives for `port`, and leaves the port to another program.
    pub fn unbound(port: u16, interface: Option<&str>) -> io::Result<Self> {
        let socket = open(Type::RAW, interface)?;
        socket.attach_filter(&port_filter(port))?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, unbound_port: Some(port) })
    }

    /// The next datagram. Errors pass, so they are logged and waited out.
    pub async fn receive(&self, buffer: &mut [u8]) -> (Vec<u8>, Arrival) {
        loop {
            match self.socket.async_io(Interest::READABLE, || self.try_receive(buffer)).await {
                Ok(Some(datagram)) => return datagram,
                Ok(None) => {}
                Err(error) => {
                    tracing::warn!("cannot receive a datagram: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    fn try_receive(&self, buffer: &mut [u8]) -> io::Result<Option<(Vec<u8>, Arrival)>> {
        let mut control = nix::cmsg_space!(in_pktinfo);
        let mut parts = [IoSliceMut::new(buffer)];
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrIn>(socket, &mut parts, Some(&mut control), flags)?;
        let info = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(info),
            _ => None,
        });
        let (Some(info), Some(peer), length) = (info, message.address, message.bytes) else {
            return Ok(None);
        };
        let datagram = match self.unbound_port {
            Some(port) => udp_payload(&buffer[..length], port),
            None => Some((peer.port(), &buffer[..length])),
        };
        Ok(datagram.map(|(port, payload)| {
            let local = Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes());
            let peer = SocketAddrV4::new(peer.ip(), port);
            let is_unicast = info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr;
            (payload.to_vec(), Arrival { peer, local, is_unicast, interface: info.ipi_ifindex })
        }))
    }

    /// Sends from `arrival.local`. A broadcast leaves by the interface of the arrival.
    pub async fn reply(
        &self,
        payload: &[u8],
        to: SocketAddrV4,
        arrival: Arrival,
    ) -> io::Result<()> {
        let info = in_pktinfo {
            ipi_ifindex: if to.ip().is_broadcast() { arrival.interface } else { 0 },
            ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(arrival.local.octets()) },
            ipi_addr: in_addr { s_addr: 0 },
        };
        let header = match self.unbound_port {
            Some(port) => {
                let length = u16::try_from(UDP_HEADER + payload.len()).map_err(io::Error::other)?;
                // Over IPv4, a checksum of zero means that none was computed.
                [port, to.port(), length, 0].map(u16::to_be_bytes).concat()
            }
            None => Vec::new(),
        };
        let send = || {
            let parts = [IoSlice::new(&header), IoSlice::new(payload)];
            let (control, to) = ([ControlMessage::Ipv4PacketInfo(&info)], SockaddrIn::from(to));
            Ok(sendmsg(self.socket.as_raw_fd(), &parts, &control, MsgFlags::empty(), Some(&to))?)
        };
        self.socket.async_io(Interest::WRITABLE, send).await.map(drop)
    }
}

fn open(kind: Type, interface: Option<&str>) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::IPV4, kind.nonblocking(), Some(Protocol::UDP))?;
    socket.set_broadcast(true)?;
    setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    // Only a privileged process may go past the system's limit.
    if setsockopt(&socket, sockopt::RcvBufForce, &KERNEL_BUFFER).is_err() {
        socket.set_recv_buffer_size(KERNEL_BUFFER)?;
    }
    // Replies to an address that does not answer ARP wait in this buffer, for seconds.
    if setsockopt(&socket, sockopt::SndBufForce, &KERNEL_BUFFER).is_err() {
        socket.set_send_buffer_size(KERNEL_BUFFER)?;
    }
    if let Some(interface) = interface {
        socket.bind_device(Some(interface.as_bytes()))?;
    }
    Ok(socket)
}

/// Has the kernel drop all other UDP traffic, which a raw socket would be woken for.
fn port_filter(port: u16) -> [SockFilter; 5] {
    use libc::{BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET};
    #[expect(clippy::cast_possible_truncation, reason = "an opcode has 16 bits")]
    let step = |opcode: u32, skip_if_false, k| SockFilter::new(opcode as u16, 0, skip_if_false, k);
    [
        step(BPF_LDX | BPF_B | BPF_MSH, 0, 0), // The length of the IP header.
        step(BPF_LD | BPF_H | BPF_IND, 0, 2),  // The destination port, behind it.
        step(BPF_JMP | BPF_JEQ, 1, port.into()),
        step(BPF_RET, 0, u32::MAX),
        step(BPF_RET, 0, 0),
    ]
}

/// The source port and payload of an IPv4 packet, if it is for `port`.
fn udp_payload(packet: &[u8], port: u16) -> Option<(u16, &[u8])> {
    let udp = packet.get(usize::from(packet.first()? & 15) * 4..)?;
    let (words, _) = udp.as_chunks();
    let [source, destination, length] = words.first_chunk()?.map(u16::from_be_bytes);
    (destination == port).then_some((source, udp.get(UDP_HEADER..usize::from(length))?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_raw_packet_gives_its_payload_or_nothing(
            header_words in 5u8..16,
            payload: Vec<u8>,
            claimed in 0u16..120,
        ) {
            let mut packet = vec![0x40 | header_words; usize::from(header_words) * 4];
            packet.extend([68, 67, claimed, 0].map(u16::to_be_bytes).concat());
            packet.extend(&payload);
            let expected = claimed.checked_sub(8).and_then(|length| payload.get(..length.into()));
            prop_assert_eq!(udp_payload(&packet, 67), expected.map(|payload| (68, payload)));
            prop_assert_eq!(udp_payload(&packet, 69), None);
        }
    }
}
