//! Opens the ports, says what to do when one cannot be had, and opens them again on an interface
//! that has been deleted and made anew.

use std::{
    fmt,
    io::{self, ErrorKind},
    net::{Ipv4Addr, SocketAddrV4},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use ipnet::Ipv4Net;
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::watch,
    time::sleep,
};

use crate::{
    Netboot, dhcp,
    interfaces::{self, Changes, HostAddress, HostAddresses},
    tftp,
    udp::Socket,
};

const REOPEN_INTERVAL: Duration = Duration::from_millis(250);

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
        let all = interfaces::list()?;
        self.interface(&all)?;
        Ok(all.iter().filter(|address| self.includes(address)).map(|it| it.net).collect())
    }

    fn includes(&self, address: &HostAddress) -> bool {
        match self {
            Self::Everywhere => true,
            Self::Interface(name) => address.interface == *name,
            Self::Address(wanted) => address.net.addr() == *wanted,
        }
    }

    /// An address of the interface to listen on, or `None` to listen on all.
    fn interface<'a>(
        &self,
        all: &'a [HostAddress],
    ) -> Result<Option<&'a HostAddress>, ListenError> {
        let wanted = match (self, all.iter().find(|address| self.includes(address))) {
            (Self::Everywhere, _) => return Ok(None),
            (_, Some(found)) => return Ok(Some(found)),
            (Self::Interface(name), None) => format!("the name {name} and an IPv4 address"),
            (Self::Address(address), None) => format!("the address {address}"),
        };
        let available: Vec<String> =
            all.iter().map(|address| format!("{} {}", address.interface, address.net)).collect();
        Err(ListenError::Scope { wanted, available: available.join(", ") })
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

/// The DHCP, PXE and TFTP ports of one [`Scope`].
pub struct Listeners {
    options: ListenOptions,
    ports: Ports,
    addresses: Vec<HostAddress>,
    changes: Changes,
    health: ListenerHealth,
}

/// Whether running [`Listeners`] can hear machines.
// With parking_lot's lock, `Listeners` would not be `UnwindSafe`, as the release promised.
#[derive(Clone, Default)]
pub struct ListenerHealth(Arc<Mutex<Option<String>>>);

impl ListenerHealth {
    /// Why they cannot, such as that their interface is gone.
    pub fn fault(&self) -> Option<String> {
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, Option<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_fault(&self, fault: impl fmt::Display) {
        let fault = fault.to_string();
        if self.lock().replace(fault.clone()).as_ref() != Some(&fault) {
            tracing::warn!("machines cannot netboot: {fault}");
        }
    }

    fn clear_fault(&self, interface: &str) {
        if self.lock().take().is_some() {
            tracing::info!("answering machines on {interface} again");
        }
    }
}

impl Listeners {
    pub fn bind(options: ListenOptions) -> Result<Self, ListenError> {
        // Before the list is made, so that no change falls between the two.
        let changes = Changes::subscribe()?;
        let addresses = interfaces::list()?;
        let ports = Ports::open(&options, &addresses)?;
        Ok(Self { options, ports, addresses, changes, health: ListenerHealth::default() })
    }

    /// Stays current while [`Self::run`] runs.
    pub fn health(&self) -> ListenerHealth {
        self.health.clone()
    }

    /// Answers until it is dropped. It returns only after a failure that it cannot recover from.
    pub async fn run(self, netboot: Arc<Netboot>) {
        let Self { options, mut ports, addresses, changes, health } = self;
        let (publisher, addresses) = watch::channel(addresses);
        let serve = async {
            loop {
                let index = ports.index;
                tokio::select! {
                    () = ports.serve(&netboot, &options, addresses.clone()) => return,
                    () = until_replaced(&options.scope, index, addresses.clone(), &health) => {}
                }
                ports = reopen(&options, &addresses, &health).await;
            }
        };
        tokio::select! {
            () = serve => {}
            Err(error) = changes.follow(publisher) => {
                tracing::error!("cannot follow the network interfaces: {error}");
            }
        }
    }
}

/// Keeps `health` true to the interface numbered `index`, until another has taken its place.
async fn until_replaced(
    scope: &Scope,
    index: Option<u32>,
    mut addresses: HostAddresses,
    health: &ListenerHealth,
) {
    loop {
        match scope.interface(&addresses.borrow_and_update()) {
            Ok(None) => {}
            Ok(Some(found)) if Some(found.index) != index => return,
            Ok(Some(found)) if found.is_up => health.clear_fault(&found.interface),
            Ok(Some(found)) => health.set_fault(format!("{} is down", found.interface)),
            Err(gone) => health.set_fault(gone),
        }
        if addresses.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

/// A request that is still being answered may hold the old ports for a while.
async fn reopen(
    options: &ListenOptions,
    addresses: &HostAddresses,
    health: &ListenerHealth,
) -> Ports {
    loop {
        match Ports::open(options, &addresses.borrow()) {
            Ok(ports) => return ports,
            Err(error) => health.set_fault(error),
        }
        sleep(REOPEN_INTERVAL).await;
    }
}

struct Ports {
    /// The interface that they are bound to.
    index: Option<u32>,
    dhcp: Socket,
    boot_server: Socket,
    tftp: Socket,
}

impl Ports {
    fn open(options: &ListenOptions, addresses: &[HostAddress]) -> Result<Self, ListenError> {
        let found = options.scope.interface(addresses)?;
        let interface = found.map(|found| found.interface.as_str());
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
            index: found.map(|found| found.index),
        })
    }

    /// Returns if either server does.
    async fn serve(self, netboot: &Arc<Netboot>, options: &ListenOptions, host: HostAddresses) {
        tokio::select! {
            () = dhcp::serve(Arc::clone(netboot), options, host, self.dhcp, self.boot_server) => {}
            () = tftp::serve(Arc::clone(netboot), self.tftp, options.max_tftp_transfers) => {}
        }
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
