//! The other end of a connection, and what a handler asks of that connection.

use std::{
    net::IpAddr,
    sync::{
        OnceLock,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use firstlight_netboot::Sendfile;

pub(crate) struct Peer {
    pub address: IpAddr,
    pub is_tls: bool,
    /// Zero unless a new limit is waiting to be set.
    hop_limit: AtomicU8,
    /// Set if the connection is the kernel's plain TCP.
    pub sendfile: OnceLock<Sendfile>,
}

impl Peer {
    pub fn new(address: IpAddr, is_tls: bool) -> Self {
        let address = address.to_canonical();
        Self { address, is_tls, hop_limit: 0.into(), sendfile: OnceLock::new() }
    }

    /// Holds for the rest of the connection, since a reply may have to be sent again.
    pub fn limit_hops(&self, hops: u8) {
        self.hop_limit.store(hops, Relaxed);
    }

    /// The limit that is waiting to be set, if there is one.
    pub fn take_hop_limit(&self) -> Option<u8> {
        let hops = self.hop_limit.swap(0, Relaxed);
        (hops > 0).then_some(hops)
    }
}
