//! Every resource of a store, at one moment.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{Object, Reference, Resource};
use crate::Revision;

static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StoredObject {
    pub object: Object,
    /// That of its last change, and the number in its ETag.
    pub revision: Revision,
}

impl StoredObject {
    pub fn new(object: Object, revision: Revision) -> Self {
        Self { object, revision }
    }
}

/// A `kind` here is a [`Resource::SINGULAR`].
#[derive(Clone, Debug, Default)]
pub struct Objects {
    by_kind: BTreeMap<&'static str, BTreeMap<String, StoredObject>>,
    serial: u64,
}

impl Objects {
    /// Differs between any two sets in this process that differ. A revision would not do, since a
    /// database that fails over may give one out twice.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn insert(&mut self, object: Object, revision: Revision) {
        let of_kind = self.by_kind.entry(object.kind().singular).or_default();
        of_kind.insert(object.name().to_owned(), StoredObject::new(object, revision));
        self.serial = LAST_SERIAL.fetch_add(1, Relaxed) + 1;
    }

    pub fn remove(&mut self, kind: &str, name: &str) {
        if let Some(of_kind) = self.by_kind.get_mut(kind) {
            of_kind.remove(name);
        }
        self.serial = LAST_SERIAL.fetch_add(1, Relaxed) + 1;
    }

    pub fn find(&self, kind: &str, name: &str) -> Option<&StoredObject> {
        self.by_kind.get(kind)?.get(name)
    }

    /// In order of name.
    pub fn of_kind(&self, kind: &str) -> impl Iterator<Item = &StoredObject> + use<'_> {
        self.by_kind.get(kind).into_iter().flat_map(BTreeMap::values)
    }

    pub fn iter(&self) -> impl Iterator<Item = &StoredObject> {
        self.by_kind.values().flat_map(BTreeMap::values)
    }

    /// Some resource that names this one, and the field in which it does.
    pub fn naming(&self, kind: &str, name: &str) -> Option<(&Object, &Reference)> {
        self.iter().find_map(|StoredObject { object, .. }| {
            let mut references = object.references().iter();
            Some((object, references.find(|it| it.kind == kind && it.name == name)?))
        })
    }

    pub fn get<R: Resource>(&self, name: &str) -> Option<&R> {
        self.find(R::SINGULAR, name)?.object.downcast()
    }

    /// In order of name.
    pub fn all<R: Resource>(&self) -> impl Iterator<Item = &R> {
        self.of_kind(R::SINGULAR).filter_map(|stored| stored.object.downcast())
    }
}
