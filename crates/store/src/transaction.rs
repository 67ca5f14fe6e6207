//! The two ways to change a record. Both keep claims unique and the change log whole.

use std::collections::{BTreeMap, HashSet};

use firstlight_model::{FieldError, Instance, Key, Record, Revision};
use jiff::Timestamp;
use uuid::Uuid;

use crate::{
    Claim, Error, Taken,
    change::{Change, IndexUpdate, Parts},
    database::{Database, NewColumns},
    owners::Owners,
};

/// One write, which takes effect whole or not at all.
pub(crate) struct Transaction<'a> {
    pub database: &'a Database,
    /// Set if no other process writes to the database.
    pub owners: Option<Owners<'a>>,
    pub now: Timestamp,
    /// Set while storing an upstream's reply.
    pub asked_at: Option<Timestamp>,
    /// Set to undo the write, though it succeeds.
    pub dry_run: bool,
    pub updates: Vec<IndexUpdate>,
    pub latest: Revision,
    /// Profiles that this write has found to exist.
    pub known_profiles: HashSet<String>,
}

impl<'a> Transaction<'a> {
    pub fn new(database: &'a Database, owners: Option<Owners<'a>>, latest: Revision) -> Self {
        // Cut to what the database keeps, so that a record is the same before and after a reread.
        let now = Timestamp::from_microsecond(Timestamp::now().as_microsecond());
        let now = now.unwrap_or_default();
        Self {
            database,
            owners,
            now,
            asked_at: None,
            dry_run: false,
            updates: Vec::new(),
            latest,
            known_profiles: HashSet::new(),
        }
    }

    pub fn find(&self, key: &Key) -> Result<Option<Record>, Error> {
        let id = match key {
            Key::Id(id) => Some(*id),
            Key::Name(name) => self.database.id_named(name)?,
        };
        id.map_or(Ok(None), |id| self.database.record(id))
    }

    /// A copy of `old` to edit, or a blank record if there is none.
    pub fn draft(&self, id: Uuid, old: Option<&Record>) -> Record {
        let blank =
            || Record { instance: Instance::new(id), created_at: self.now, ..Record::default() };
        old.map_or_else(blank, Record::clone)
    }

    pub fn check_name_is_free(&self, instance: &Instance) -> Result<(), Error> {
        if let Some(name) = &instance.name
            && let Some(owner) = self.database.id_named(name)?.filter(|owner| *owner != instance.id)
        {
            let problem =
                format!("{name} is the name of instance {owner}; rename or delete that one");
            return Err(Error::Conflict(FieldError::new("name", problem)));
        }
        Ok(())
    }

    /// For a write that knows nothing of an instance's status. If it changes the views of that
    /// status, the status is dropped, and so follows from them again.
    pub fn save(
        &mut self,
        old: Option<&Record>,
        new: &mut Record,
        parts: Parts,
    ) -> Result<Vec<Taken>, Error> {
        let has_same_views = old.is_none_or(|old| {
            old.instance.boot == new.instance.boot && old.declared_boot == new.declared_boot
        });
        let status = (!has_same_views).then(String::new);
        self.save_with(old, new, parts, &NewColumns { status, ..NewColumns::default() })
    }

    /// Replaces `old` with `new`, first taking its claims from whoever has them.
    pub fn save_with(
        &mut self,
        old: Option<&Record>,
        new: &mut Record,
        parts: Parts,
        columns: &NewColumns,
    ) -> Result<Vec<Taken>, Error> {
        let old = old.map(|record| &record.instance);
        let before = old.map(Claim::all_of).unwrap_or_default();
        let after = Claim::all_of(&new.instance);
        let (gained, released) = (difference(&after, &before), difference(&before, &after));
        let taken = self.take_from_owners(&gained)?;
        gained.iter().try_for_each(|claim| self.database.put_claim(claim, new))?;
        let kept = if parts.includes(Parts::CLAIMS) { after } else { Vec::new() };
        new.revision = self.log(new, parts, kept, gained, released, false)?;
        if columns.kept_etag.is_none() {
            new.updated_at = self.now;
        }
        self.database.put_record(new, old, columns)?;
        Ok(taken)
    }

    pub fn delete(&mut self, record: &Record) -> Result<(), Error> {
        let instance = &record.instance;
        self.log(record, Parts::ALL, Vec::new(), Vec::new(), Claim::all_of(instance), true)?;
        self.database.delete_events(&instance.id.to_string())?;
        self.database.delete_log(instance.id)?;
        self.database.delete_record(record)
    }

    fn owner(&self, claim: &Claim) -> Result<Option<Uuid>, Error> {
        match &self.owners {
            Some(owners) => Ok(owners.of(claim)),
            None => self.database.owner(claim),
        }
    }

    fn take_from_owners(&mut self, claims: &[Claim]) -> Result<Vec<Taken>, Error> {
        let mut by_owner = BTreeMap::<Uuid, Vec<Claim>>::new();
        for claim in claims {
            if let Some(owner) = self.owner(claim)? {
                by_owner.entry(owner).or_default().push(claim.clone());
            }
        }
        let mut taken = Vec::new();
        for (owner, lost) in by_owner {
            let Some(old) = self.database.record(owner)? else { continue };
            let mut new = old.clone();
            new.instance.addresses.retain(|address| !lost.contains(&Claim::Address(*address)));
            new.instance.macs.retain(|mac| !lost.contains(&Claim::Mac(*mac)));
            new.instance.tap.take_if(|_| lost.iter().any(|claim| matches!(claim, Claim::Tap(_))));
            // Nobody spoke for the loser's other claims, so no part of it counts as written.
            self.save(Some(&old), &mut new, Parts::NONE)?;
            let name = old.instance.name;
            taken.extend(lost.into_iter().map(|claim| Taken {
                claim,
                id: owner,
                name: name.clone(),
            }));
        }
        Ok(taken)
    }

    pub fn next_revision(&mut self) -> Revision {
        self.latest += 1;
        self.latest
    }

    /// Frees the released claims, and numbers the change.
    fn log(
        &mut self,
        record: &Record,
        parts: Parts,
        mut claims: Vec<Claim>,
        gained: Vec<Claim>,
        released: Vec<Claim>,
        deleted: bool,
    ) -> Result<Revision, Error> {
        released.iter().try_for_each(|claim| self.database.delete_claim(claim, record))?;
        claims.extend_from_slice(&released);
        let (instance, revision, asked_at) =
            (record.instance.id, self.next_revision(), self.asked_at);
        let update = IndexUpdate::Instance { revision, id: instance, deleted, gained, released };
        let change = Change { instance, parts, claims, asked_at };
        self.database.append_change(self.now, &update, Some(&change))?;
        self.owners.iter_mut().for_each(|owners| owners.note(&update));
        self.updates.push(update);
        Ok(revision)
    }
}

fn difference(these: &[Claim], those: &[Claim]) -> Vec<Claim> {
    let those: HashSet<_> = those.iter().collect();
    these.iter().filter(|claim| !those.contains(claim)).cloned().collect()
}
