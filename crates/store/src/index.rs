//! Who owns each address and MAC, and which revision of each instance is current.

use std::{collections::BTreeMap, sync::Arc};

use firstlight_model::{Address, Revision};
use foldhash::HashMap;
use uuid::Uuid;

use crate::{
    StoredProfile,
    change::{Claim, IndexUpdate},
};

/// A fleet uses a handful of prefix lengths, so one hash probe for each length in use beats a
/// trie's walk, in less memory.
#[derive(Default)]
pub(crate) struct Index {
    owners: HashMap<Claim, Uuid>,
    revisions: HashMap<Uuid, Revision>,
    /// For IPv6 and IPv4: each prefix length in use and how many have it, shortest first.
    lengths: [Vec<(u8, usize)>; 2],
    /// By node, then by name.
    taps: HashMap<String, BTreeMap<String, Uuid>>,
    pub profiles: BTreeMap<String, Arc<StoredProfile>>,
    pub latest: Revision,
}

impl Index {
    /// The instance with the longest prefix that holds all of `address`.
    pub fn covering(&self, address: Address) -> Option<Uuid> {
        let lengths = self.lengths[usize::from(address.is_ipv4())].iter().rev();
        lengths
            .filter_map(|(length, _)| address.widened(*length))
            .find_map(|prefix| self.owner(&Claim::Address(prefix)))
    }

    pub fn owner(&self, claim: &Claim) -> Option<Uuid> {
        self.owners.get(claim).copied()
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
        if let Claim::Tap(tap) = claim {
            self.taps.entry(tap.node.clone()).or_default().insert(tap.name.clone(), owner);
        }
        if self.owners.insert(claim.clone(), owner).is_none() {
            self.recount(claim, |count| count + 1);
        }
    }

    fn release(&mut self, claim: &Claim) {
        if let Claim::Tap(tap) = claim {
            self.taps.get_mut(&tap.node).and_then(|taps| taps.remove(&tap.name));
        }
        if self.owners.remove(claim).is_some() {
            self.recount(claim, |count| count - 1);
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
            IndexUpdate::Profile { revision, name, profile } => {
                match profile.clone() {
                    Some(profile) => {
                        self.set_profile(StoredProfile { profile: *profile, revision: *revision })
                    }
                    None => _ = self.profiles.remove(name),
                }
                self.latest = *revision;
            }
        }
    }

    pub fn set_profile(&mut self, stored: StoredProfile) {
        self.profiles.insert(stored.profile.name.clone(), stored.into());
    }

    fn recount(&mut self, claim: &Claim, change: fn(usize) -> usize) {
        let Claim::Address(address) = claim else { return };
        let lengths = &mut self.lengths[usize::from(address.is_ipv4())];
        match lengths.binary_search_by_key(&address.prefix_len(), |(length, _)| *length) {
            Ok(at) => lengths[at].1 = change(lengths[at].1),
            Err(at) => lengths.insert(at, (address.prefix_len(), change(0))),
        }
        lengths.retain(|(_, count)| *count > 0);
    }
}
