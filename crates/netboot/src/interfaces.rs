//! This host's IPv4 addresses, kept current while interfaces come and go.

use std::{
    io,
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use ipnet::Ipv4Net;
use nix::{
    libc::{ENOBUFS, RTMGRP_IPV4_IFADDR, RTMGRP_LINK},
    net::if_::{InterfaceFlags, if_nametoindex},
    sys::socket::{AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, socket},
};
use tokio::{net::UdpSocket, sync::watch, task::spawn_blocking, time::sleep};

/// A hypervisor makes taps by the hundred, and each listing asks for all of them.
const LISTING_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostAddress {
    pub interface: String,
    /// An interface that is deleted and made again has the same name, and another index.
    pub index: u32,
    pub is_up: bool,
    /// The address, with the prefix length of its subnet.
    pub net: Ipv4Net,
}

/// Always holds the latest [`list`].
pub type HostAddresses = watch::Receiver<Vec<HostAddress>>;

/// Blocks while another process changes an interface.
pub fn list() -> nix::Result<Vec<HostAddress>> {
    let all = nix::ifaddrs::getifaddrs()?.filter_map(|entry| {
        let address = entry.address?.as_sockaddr_in()?.ip();
        let mask = entry.netmask?.as_sockaddr_in()?.ip();
        // An address may carry a label, as in `eth0:1`.
        let interface = entry.interface_name.split(':').next()?;
        Some(HostAddress {
            interface: interface.to_owned(),
            index: if_nametoindex(interface).ok()?,
            is_up: entry.flags.contains(InterfaceFlags::IFF_UP),
            net: Ipv4Net::with_netmask(address, mask).ok()?,
        })
    });
    Ok(all.collect())
}

/// The kernel's notices that a link or an IPv4 address has changed (rtnetlink(7)).
pub struct Changes(OwnedFd);

impl Changes {
    pub fn subscribe() -> nix::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket =
            socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
        let groups = (RTMGRP_LINK | RTMGRP_IPV4_IFADDR).cast_unsigned();
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self(socket))
    }

    /// Publishes a new list after each change, and returns only if it can hear of no more.
    pub async fn follow(self, addresses: watch::Sender<Vec<HostAddress>>) -> io::Result<()> {
        // Tokio's UDP socket reads any socket of datagrams.
        let socket = UdpSocket::from_std(self.0.into())?;
        loop {
            socket.readable().await?;
            discard_notices(&socket)?;
            loop {
                let listed = spawn_blocking(list).await?;
                let listed = listed.map(|listed| addresses.send_replace(listed));
                sleep(LISTING_INTERVAL).await;
                match listed {
                    Ok(_) => break,
                    Err(error) => tracing::warn!("cannot list the network interfaces: {error}"),
                }
            }
        }
    }
}

fn discard_notices(socket: &UdpSocket) -> io::Result<()> {
    loop {
        match socket.try_recv(&mut [0]) {
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            // Notices were lost, which a fresh list makes up for.
            Err(error) if error.raw_os_error() == Some(ENOBUFS) => {}
            Err(error) => return Err(error),
        }
    }
}
