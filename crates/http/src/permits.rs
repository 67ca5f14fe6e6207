//! Caps a listener's open connections, in all and from one address.

use std::{net::IpAddr, sync::Arc};

use foldhash::HashMap;
use parking_lot::Mutex;

/// Counts the connections of one listener.
#[derive(Default)]
pub struct Permits(Mutex<Open>);

#[derive(Default)]
struct Open {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place under the caps, until it is dropped.
pub struct Permit {
    permits: Arc<Permits>,
    address: IpAddr,
}

/// Which cap was met.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Full {
    Listener,
    Address,
}

impl Permits {
    /// Fails if `most` connections are open, or `most_from_address` from this address.
    pub fn acquire(
        self: &Arc<Self>,
        address: IpAddr,
        most: usize,
        most_from_address: usize,
    ) -> Result<Permit, Full> {
        let mut open = self.0.lock();
        let from_address = open.by_address.get(&address).copied().unwrap_or(0);
        if open.total >= most {
            return Err(Full::Listener);
        }
        if from_address >= most_from_address {
            return Err(Full::Address);
        }
        open.total += 1;
        open.by_address.insert(address, from_address + 1);
        Ok(Permit { permits: self.clone(), address })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut open = self.permits.0.lock();
        open.total -= 1;
        match open.by_address.get_mut(&self.address) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(open.by_address.remove(&self.address)),
        }
    }
}
