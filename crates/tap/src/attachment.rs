//! What a caller wants on an interface.

use std::{net::Ipv4Addr, num::NonZeroU8, pin::Pin, sync::Arc};

use crate::{Counters, Stream};

/// The work of one connection. It is dropped when the connection ends, for whatever reason.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

pub trait Service: Send + Sync {
    /// The tasks of one interface take turns on one runtime task, so that a guest gains no larger
    /// share of the CPU by opening more connections.
    fn serve(self: Arc<Self>, stream: Stream) -> Task;

    /// The interface was deleted or renamed. The next one of that name may be another guest's.
    fn interface_gone(&self) {}

    /// A frame was ignored because of [`Listener::macs`]. A guest can cause this at any rate.
    fn unlisted_mac(&self, _mac: [u8; 6]) {}
}

#[derive(Clone)]
pub struct Attachment {
    /// ARP and IPv4 from the guest to this address go no further than the interface.
    pub address: Ipv4Addr,
    /// Without one, they are dropped unanswered.
    pub listener: Option<Listener>,
}

/// Answers ARP for the address, and TCP on its port 80.
#[derive(Clone)]
pub struct Listener {
    pub service: Arc<dyn Service>,
    /// The IP TTL of every reply. At 1, a container routed inside the guest cannot connect.
    pub hop_limit: NonZeroU8,
    /// The source MACs to answer. If there are none, any is answered.
    pub macs: Vec<[u8; 6]>,
    pub counters: Arc<Counters>,
}

impl PartialEq for Listener {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.service, &other.service)
            && Arc::ptr_eq(&self.counters, &other.counters)
            && self.hop_limit == other.hop_limit
            && self.macs == other.macs
    }
}
