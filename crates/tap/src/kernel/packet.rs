//! A packet socket that sees one interface's frames for one address (packet(7)).

#![allow(unsafe_code)]

use std::{
    io::{self, Read},
    net::Ipv4Addr,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
};

use libc::{c_int, sockaddr_ll, socklen_t};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use tokio::io::{Interest, unix::AsyncFd};

use super::bpf;

const ALL_PROTOCOLS: u16 = 3;

/// Holds the socket until it is dropped.
pub struct PacketSocket(Option<Socket>);

impl PacketSocket {
    pub fn open(index: i32, address: Ipv4Addr) -> io::Result<Self> {
        // With no protocol it receives nothing until it is bound, so no other VM's frame slips in.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        bpf::attach(&socket, &bpf::frames_for(address, bpf::KEEP, bpf::DISCARD))?;
        ignore_outgoing(&socket)?;
        socket.bind(&link_address(index)?)?;
        Ok(Self(Some(socket)))
    }

    pub fn register(self: Arc<Self>) -> io::Result<AsyncFd<Arc<Self>>> {
        // SAFETY: the descriptor stays open and the same until the last reference is dropped.
        Ok(unsafe { AsyncFd::register_with_interest(self, Interest::READABLE) }?)
    }

    /// False once the interface has been deleted, even if a new one has taken its index.
    pub fn is_bound_to(&self, index: i32) -> bool {
        self.socket().and_then(Socket::local_addr).is_ok_and(|address| {
            // SAFETY: getsockname(2) on a packet socket writes a sockaddr_ll into zeroed storage.
            unsafe { address.as_storage().view_as::<sockaddr_ll>().sll_ifindex == index }
        })
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket()?.read(buffer)
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<usize> {
        self.socket()?.send(frame)
    }

    fn socket(&self) -> io::Result<&Socket> {
        self.0.as_ref().ok_or(io::ErrorKind::NotConnected.into())
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_ref().map_or(-1, Socket::as_raw_fd)
    }
}

impl Drop for PacketSocket {
    /// Closing waits out an RCU grace period, some 10 ms. Threads wait for it side by side.
    fn drop(&mut self) {
        let socket = self.0.take();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn_blocking(move || drop(socket));
        }
    }
}

/// A bridge floods other hosts' frames out through the tap. They are not this guest's requests.
fn ignore_outgoing(socket: &Socket) -> io::Result<()> {
    let on: c_int = 1;
    let size = socklen_t::try_from(size_of_val(&on)).map_err(io::Error::other)?;
    let (level, name) = (libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING);
    // SAFETY: the option takes an int, and `on` outlives the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const on).cast(), size) }
    {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Only a socket for all protocols is fed before the ingress filter, and before a bridge.
fn link_address(index: i32) -> io::Result<SockAddr> {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: sockaddr_ll is a socket address type of Linux, and is valid when zeroed.
    let address = unsafe { storage.view_as::<sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET.try_into().map_err(io::Error::other)?;
    address.sll_protocol = ALL_PROTOCOLS.to_be();
    address.sll_ifindex = index;
    let size = size_of::<sockaddr_ll>().try_into().map_err(io::Error::other)?;
    // SAFETY: the storage holds a sockaddr_ll, as its family and this size say.
    Ok(unsafe { SockAddr::new(storage, size) })
}
