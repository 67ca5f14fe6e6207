//! Who owns each claim, for a writer that has the database to itself and so need not ask it.

use foldhash::HashMap;
use parking_lot::RwLock;
use uuid::Uuid;

use crate::{Claim, change::IndexUpdate, index::Index};

/// The index knows only what is committed. This adds what the open transaction has done.
pub(crate) struct Owners<'a> {
    committed: &'a RwLock<Index>,
    /// By the group's earlier writes. `None` is a claim that was released.
    kept: HashMap<Claim, Option<Uuid>>,
    /// By the write in progress.
    tentative: HashMap<Claim, Option<Uuid>>,
}

impl<'a> Owners<'a> {
    pub fn new(committed: &'a RwLock<Index>) -> Self {
        Self { committed, kept: HashMap::default(), tentative: HashMap::default() }
    }

    pub fn of(&self, claim: &Claim) -> Option<Uuid> {
        let changed = self.tentative.get(claim).or_else(|| self.kept.get(claim));
        changed.copied().unwrap_or_else(|| self.committed.read().owner(claim))
    }

    pub fn note(&mut self, update: &IndexUpdate) {
        if let IndexUpdate::Instance { id, gained, released, .. } = update {
            self.tentative.extend(released.iter().map(|claim| (claim.clone(), None)));
            self.tentative.extend(gained.iter().map(|claim| (claim.clone(), Some(*id))));
        }
    }

    pub fn end_write(&mut self, is_kept: bool) {
        let changes = std::mem::take(&mut self.tentative);
        if is_kept {
            self.kept.extend(changes);
        }
    }
}
