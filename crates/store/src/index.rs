//! Who owns each address and MAC, and which revision of each instance is current.

use std::{collections::BTreeMap, sync::Arc};

use firstlight_model::{Address, Mac, Objects, Revision};
use foldhash::HashMap;
use uuid::Uuid;

use crate::change::{Claim, IndexUpdate};

/// A fleet uses a handful of prefix lengths, so one hash probe for each length in use beats a
/// trie's walk, in less memory.
#[derive(Default)]
pub(crate) struct Index {
    addresses: HashMap<Address, Uuid>,
    macs: HashMap<Mac, Uuid>,
    revisions: HashMap<Uuid, Revision>,
    /// For IPv6 and IPv4: each prefix length in use and how many have it, shortest first.
    lengths: [Vec<(u8, usize)>; 2],
    /// By node, then by name.
    taps: HashMap<String, BTreeMap<String, Uuid>>,
    /// Copied when it changes, so that a reader can keep the set that goes with its record.
    pub objects: Arc<Objects>,
    pub latest: Revision,
}

impl Index {
    pub fn with_capacity(instances: usize, addresses: usize, macs: usize) -> Self {
        let mut index = Self::default();
        index.revisions.reserve(instances);
        index.addresses.reserve(addresses);
        index.macs.reserve(macs);
        index
    }

    /// The instance with the longest prefix that holds all of `address`.
    pub fn covering(&self, address: Address) -> Option<Uuid> {
        let lengths = self.lengths[usize::from(address.is_ipv4())].iter().rev();
        lengths
            .filter_map(|(length, _)| address.widened(*length))
            .find_map(|prefix| self.addresses.get(&prefix).copied())
    }

    pub fn owner(&self, claim: &Claim) -> Option<Uuid> {
        match claim {
            Claim::Address(address) => self.addresses.get(address).copied(),
            Claim::Mac(mac) => self.macs.get(mac).copied(),
            Claim::Tap(tap) => self.taps.get(&tap.node)?.get(&tap.name).copied(),
        }
    }

    pub fn taps(&self, node: &str) -> Vec<(String, Uuid)> {
        self.taps.get(node).into_iter().flatten().map(|(name, id)| (name.clone(), *id)).collect()
    }

    pub fn revision(&self, id: Uuid) -> Option<Revision> {
        self.revisions.get(&id).copied()
    }

    pub fn len(&self) -> usize {
        self.revisions.len()
    }

    pub fn set_revision(&mut self, id: Uuid, revision: Revision) {
        self.revisions.insert(id, revision);
    }

    pub fn claim(&mut self, claim: &Claim, owner: Uuid) {
        match claim {
            Claim::Address(address) => {
                if self.addresses.insert(*address, owner).is_none() {
                    self.recount(address, |count| count + 1);
                }
            }
            Claim::Mac(mac) => _ = self.macs.insert(*mac, owner),
            Claim::Tap(tap) => {
                self.taps.entry(tap.node.clone()).or_default().insert(tap.name.clone(), owner);
            }
        }
    }

    fn release(&mut self, claim: &Claim) {
        match claim {
            Claim::Address(address) => {
                if self.addresses.remove(address).is_some() {
                    self.recount(address, |count| count - 1);
                }
            }
            Claim::Mac(mac) => _ = self.macs.remove(mac),
            Claim::Tap(tap) => _ = self.taps.get_mut(&tap.node).map(|taps| taps.remove(&tap.name)),
        }
    }

    pub fn apply(&mut self, update: &IndexUpdate) {
        match update {
            IndexUpdate::Instance { revision, id, deleted, gained, released } => {
                released.iter().for_each(|claim| self.release(claim));
                gained.iter().for_each(|claim| self.claim(claim, *id));
                if *deleted {
                    self.revisions.remove(id);
                } else {
                    self.set_revision(*id, *revision);
                }
                self.latest = *revision;
            }
            IndexUpdate::Object { revision, kind, name, object } => {
                let objects = Arc::make_mut(&mut self.objects);
                match object {
                    Some(object) => objects.insert(object.clone(), *revision),
                    None => objects.remove(kind.singular, name),
                }
                self.latest = *revision;
            }
            IndexUpdate::Unknown { revision } => self.latest = *revision,
        }
    }

    fn recount(&mut self, address: &Address, change: fn(usize) -> usize) {
        let lengths = &mut self.lengths[usize::from(address.is_ipv4())];
        match lengths.binary_search_by_key(&address.prefix_len(), |(length, _)| *length) {
            Ok(at) => lengths[at].1 = change(lengths[at].1),
            Err(at) => lengths.insert(at, (address.prefix_len(), change(0))),
        }
        lengths.retain(|(_, count)| *count > 0);
    }
}
