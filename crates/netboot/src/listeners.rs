//! Opens the ports, and says what to do when one cannot be had.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, SocketAddrV4},
    sync::Arc,
};

use ipnet::Ipv4Net;
use tokio::net::{TcpListener, TcpSocket};

use crate::{Netboot, dhcp, tftp, udp::Socket};

#[derive(Clone, Debug)]
pub struct ListenOptions {
    pub scope: Scope,
    pub dhcp: DhcpMode,
    /// Read port 67 through a raw socket, and leave it to a DHCP server on the same host.
    pub dhcp_no_bind: bool,
    /// Where [`Netboot::respond`] is served, at the address that DHCP advertises.
    pub http_port: u16,
    pub max_tftp_transfers: usize,
}

/// Whom to answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Everywhere,
    Interface(String),
    /// The interface that has this address. Machines are sent to it, not to the interface's first.
    Address(Ipv4Addr),
}

impl Scope {
    /// This host's addresses in the scope, each with the prefix length of its subnet.
    pub fn addresses(&self) -> Result<Vec<Ipv4Net>, ListenError> {
        Ok(addresses_in(self)?.into_iter().map(|(_, address)| address).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DhcpMode {
    /// Another server leases addresses; we say only what to boot.
    Proxy,
    /// We lease what [`crate::Booter::lease`] reserves, and ignore other machines.
    Reserved,
}

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen for {protocol} on port {port}: {cause}{cure}")]
    Port { protocol: &'static str, port: u16, cause: io::Error, cure: &'static str },
    #[error("no interface of this host has {wanted}; it has {available}")]
    Scope { wanted: String, available: String },
    #[error("cannot list the network interfaces")]
    Interfaces(#[from] nix::Error),
}

pub struct Listeners {
    options: ListenOptions,
    dhcp: Socket,
    boot_server: Socket,
    tftp: Socket,
}

impl Listeners {
    pub fn bind(options: ListenOptions) -> Result<Self, ListenError> {
        let addresses = addresses_in(&options.scope)?;
        let interface = match options.scope {
            Scope::Everywhere => None,
            _ => addresses.first().map(|(name, _)| name.as_str()),
        };
        let everywhere = |port| SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port);
        let unicast = |protocol, port, if_taken| {
            match options.scope {
                Scope::Address(address) => Socket::bind(SocketAddrV4::new(address, port), None),
                _ => Socket::bind(everywhere(port), interface),
            }
            .map_err(port_error(protocol, port, if_taken, NEEDS_BIND))
        };
        let dhcp = if options.dhcp_no_bind {
            Socket::unbound(dhcp::SERVER_PORT, interface).map_err(port_error(
                "DHCP",
                dhcp::SERVER_PORT,
                "",
                NEEDS_RAW,
            ))
        } else {
            let cure = "; if a DHCP server runs on this host, add --dhcp-no-bind to work beside it";
            Socket::bind(everywhere(dhcp::SERVER_PORT), interface).map_err(port_error(
                "DHCP",
                dhcp::SERVER_PORT,
                cure,
                NEEDS_BIND,
            ))
        };
        Ok(Self {
            dhcp: dhcp?,
            boot_server: unicast("PXE", dhcp::BOOT_SERVER_PORT, "; stop the other PXE server")?,
            tftp: unicast("TFTP", tftp::PORT, "; stop the other TFTP server")?,
            options,
        })
    }

    /// Answers until it is dropped.
    pub async fn run(self, netboot: Arc<Netboot>) {
        tokio::join!(
            dhcp::serve(Arc::clone(&netboot), &self.options, self.dhcp, self.boot_server),
            tftp::serve(netboot, self.tftp, self.options.max_tftp_transfers),
        );
    }
}

/// A listener for [`crate::serve_http`].
pub fn bind_http(address: SocketAddrV4) -> Result<TcpListener, ListenError> {
    let listen = || {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind(address.into())?;
        socket.listen(4096)
    };
    listen().map_err(port_error("HTTP", address.port(), "; choose another with --port", NEEDS_BIND))
}

const NEEDS_BIND: &str = "; run as root, or grant the program CAP_NET_BIND_SERVICE";
const NEEDS_RAW: &str = "; --dhcp-no-bind needs root or CAP_NET_RAW";

fn port_error(
    protocol: &'static str,
    port: u16,
    if_taken: &'static str,
    if_denied: &'static str,
) -> impl FnOnce(io::Error) -> ListenError {
    move |cause| {
        let cure = match cause.kind() {
            ErrorKind::AddrInUse => if_taken,
            ErrorKind::PermissionDenied => if_denied,
            _ => "",
        };
        ListenError::Port { protocol, port, cause, cure }
    }
}

/// The IPv4 addresses in `scope`, each with the name of its interface.
fn addresses_in(scope: &Scope) -> Result<Vec<(String, Ipv4Net)>, ListenError> {
    let all = nix::ifaddrs::getifaddrs()?.filter_map(|entry| {
        let [address, mask] = [entry.address?, entry.netmask?];
        let [address, mask] = [address.as_sockaddr_in()?.ip(), mask.as_sockaddr_in()?.ip()];
        // An address may carry a label, as in `eth0:1`.
        let name = entry.interface_name.split(':').next()?.to_owned();
        Some((name, Ipv4Net::with_netmask(address, mask).ok()?))
    });
    let (inside, outside): (Vec<_>, Vec<_>) = all.partition(|(name, address)| match scope {
        Scope::Everywhere => true,
        Scope::Interface(wanted) => name == wanted,
        Scope::Address(wanted) => address.addr() == *wanted,
    });
    let wanted = match scope {
        Scope::Interface(name) if inside.is_empty() => {
            format!("the name {name} and an IPv4 address")
        }
        Scope::Address(address) if inside.is_empty() => format!("the address {address}"),
        _ => return Ok(inside),
    };
    let available: Vec<String> =
        outside.iter().map(|(name, net)| format!("{name} {net}")).collect();
    Err(ListenError::Scope { wanted, available: available.join(", ") })
}
