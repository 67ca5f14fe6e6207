//! Writes of one document at a time, as Hollow's clients and upstreams make them.

use firstlight_model::{Address, Document, Instance, JsonText, Kind, Record, Revision};
use jiff::{Timestamp, civil, tz::Offset};
use uuid::Uuid;

use crate::{
    Claim, Error, Store,
    change::{Change, Parts},
    database::NewColumns,
    transaction::Transaction,
    writer::Undo,
};

/// One document, and the full set of its instance's addresses.
#[derive(Clone)]
pub struct Push {
    pub id: Uuid,
    pub addresses: Vec<Address>,
    pub document: Document,
}

/// The moment at which an upstream was asked. Its reply is only as new as this.
#[derive(Clone, Copy, Debug)]
pub struct Asked {
    pub revision: Revision,
    pub at: Timestamp,
}

impl Store {
    /// Returns false if the write was dropped, because its `updated_at` is older than the stored one.
    pub async fn push(&self, push: Push) -> Result<bool, Error> {
        self.write_with(Undo::WithGroup, move |tx| tx.push(push, true)).await
    }

    /// Stores an upstream's reply, except where a write has spoken since it was asked for.
    pub async fn store_reply(&self, mut reply: Push, asked: Asked) -> Result<bool, Error> {
        self.write(move |tx| {
            let Some(later) = tx.begin_reply(reply.id, reply.document.kind(), asked)? else {
                return Ok(false);
            };
            let addresses_are_later = (later.iter())
                .any(|change| change.instance == reply.id && change.parts.includes(Parts::CLAIMS));
            // A longer prefix would take callers from a later write as surely as an equal one.
            let spoken_for = |address: &Address| {
                let others = later.iter().filter(|change| change.instance != reply.id);
                others.flat_map(|change| &change.claims).any(|claim| {
                    matches!(claim, Claim::Address(other)
                            if address.widened(other.prefix_len()) == Some(*other))
                })
            };
            let held = tx.database.record(reply.id)?.map(|old| old.instance.addresses);
            let held = held.unwrap_or_default();
            reply.addresses.retain(|address| held.contains(address) || !spoken_for(address));
            tx.push(reply, !addresses_are_later)
        })
        .await
    }

    /// Removes a fetched document that the upstream no longer has.
    pub async fn store_absence(&self, id: Uuid, kind: Kind, asked: Asked) -> Result<(), Error> {
        self.write(move |tx| {
            let old = tx.database.record(id)?;
            if let Some(old) = old.filter(|old| old.fetched_at[kind as usize].is_some())
                && tx.begin_reply(id, kind, asked)?.is_some()
            {
                tx.remove_document(&old, kind)?;
            }
            Ok(())
        })
        .await
    }

    /// Returns false if there was no such document.
    pub async fn delete_document(&self, id: Uuid, kind: Kind) -> Result<bool, Error> {
        self.write(move |tx| tx.delete_document(id, kind)).await
    }
}

impl Transaction<'_> {
    pub fn delete_document(&mut self, id: Uuid, kind: Kind) -> Result<bool, Error> {
        match self.database.record(id)? {
            Some(old) if old.instance.document(kind).is_some() => {
                self.remove_document(&old, kind).map(|()| true)
            }
            _ => Ok(false),
        }
    }

    pub fn push(&mut self, push: Push, with_addresses: bool) -> Result<bool, Error> {
        let stored = self.database.stored(push.id)?;
        let old = stored.as_ref().map(|stored| &*stored.record);
        let mut new = self.draft(push.id, old);
        let kind = push.document.kind();
        let fetched_at = std::mem::replace(&mut new.fetched_at[kind as usize], self.asked_at);
        if let (Document::Metadata(incoming), Some(stored)) =
            (&push.document, &new.instance.metadata)
            && is_older(incoming, stored)
        {
            // The upstream still knows the instance, so our newer copy starts another TTL.
            if fetched_at.is_some() && self.asked_at.is_some() {
                self.save(old, &mut new, Parts::NONE)?;
            }
            return Ok(false);
        }
        new.instance.set_document(push.document);
        let mut parts = Parts::document(kind);
        if with_addresses {
            new.instance.addresses = push.addresses;
            parts = parts.and(Parts::CLAIMS);
        }
        let mut columns = NewColumns::default();
        if let (Kind::Userdata, Some(stored)) = (kind, &stored)
            && stored.additions().userdata_template.is_some()
        {
            // An instance has userdata or a template of it, and never both.
            columns.additions.insert(stored.additions().clone()).userdata_template = None;
        }
        self.save_with(old, &mut new, parts, &columns).map(|_| true)
    }

    /// The changes that are newer than a reply, or `None` if one of them outdates its document.
    fn begin_reply(
        &mut self,
        id: Uuid,
        kind: Kind,
        asked: Asked,
    ) -> Result<Option<Vec<Change>>, Error> {
        self.asked_at = Some(asked.at);
        let Some(mut later) = self.database.changes_after(asked.revision)? else { return Ok(None) };
        // A reply that was asked for before this one is older, though it was stored since.
        later.retain(|change| change.asked_at.is_none_or(|at| at > asked.at));
        let outdated = (later.iter())
            .any(|change| change.instance == id && change.parts.includes(Parts::document(kind)));
        Ok((!outdated).then_some(later))
    }

    fn remove_document(&mut self, old: &Record, kind: Kind) -> Result<(), Error> {
        let mut new = old.clone();
        new.instance.remove_document(kind);
        new.fetched_at[kind as usize] = None;
        if Kind::ALL.iter().any(|kind| new.instance.document(*kind).is_some()) {
            return self.save(Some(old), &mut new, Parts::document(kind)).map(drop);
        }
        // The addresses go with the last document. So does the instance, unless an operator has
        // given it more than Hollow knows of.
        new.instance.addresses.clear();
        let id = old.instance.id;
        let has_additions = self.database.stored(id)?.is_some_and(|stored| stored.has_additions());
        let is_bare = new.instance == Instance::new(id) && !has_additions;
        if is_bare && !self.database.has_unknown_fields(id)? {
            self.delete(old)
        } else {
            self.save(Some(old), &mut new, Parts::ALL).map(drop)
        }
    }
}

fn is_older(incoming: &JsonText, stored: &JsonText) -> bool {
    updated_at(incoming).is_some_and(|new| updated_at(stored).is_some_and(|old| new < old))
}

/// A time without an offset is read as UTC. What is no time at all guards nothing.
fn updated_at(document: &JsonText) -> Option<Timestamp> {
    let [value] = document.pick(["updated_at"]);
    let text = value.as_str()?;
    text.parse()
        .ok()
        .or_else(|| Offset::UTC.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok())
}
