//! The tables of resources. Profiles have one of their own, which earlier releases read.

use std::sync::LazyLock;

use firstlight_model::{
    BootProfile, KINDS, Object, Objects, PROFILE_FIELDS, Profile, ResourceKind, Revision,
    StoredObject,
};
use serde_json::{Map, Value};

use super::{Database, values, with_later_keys, words};
use crate::Error;

static KNOWN_KINDS: LazyLock<String> =
    LazyLock::new(|| format!(" {} ", words(KINDS.iter().map(|kind| kind.singular))));

pub(super) fn is_profile(kind: &ResourceKind) -> bool {
    std::ptr::eq(kind, ResourceKind::profile())
}

/// `None` for a row under a name that nothing of that kind can have.
pub(super) fn decode(
    kind: &'static ResourceKind,
    name: &str,
    parts: [Option<&str>; 2],
) -> Option<Object> {
    let members = |part| serde_json::from_str::<Map<_, _>>(part).unwrap_or_default();
    let body: Map<String, Value> = parts.into_iter().flatten().flat_map(members).collect();
    kind.restore(name, &body.into())
}

impl Database {
    pub fn objects(&self) -> Result<Objects, Error> {
        let mut objects = Objects::default();
        self.each(
            "SELECT 'profile', name, revision, body, additions FROM profiles
             UNION ALL SELECT kind, name, revision, body, NULL FROM objects",
            &[],
            |row| {
                let Some(kind) = ResourceKind::named(row.get(0)?) else { return Ok(()) };
                if let Some(object) = decode(kind, row.get(1)?, [row.get(3)?, row.get(4)?]) {
                    objects.insert(object, row.get(2)?);
                }
                Ok(())
            },
        )?;
        Ok(objects)
    }

    pub fn profile(&self, name: &str) -> Result<Option<StoredObject>, Error> {
        let sql = "SELECT name, revision, body, additions FROM profiles WHERE name = ?1";
        let found = self.one(sql, values![name], |row| {
            let revision = row.get(1)?;
            let object = decode(ResourceKind::profile(), row.get(0)?, [row.get(2)?, row.get(3)?]);
            Ok(object.map(|object| StoredObject::new(object, revision)))
        });
        Ok(found?.flatten())
    }

    /// Whether these are the stored resources, without reading them. A write raises the latest
    /// revision, and a deletion lowers the count.
    pub fn has_objects(&self, objects: &Objects) -> Result<bool, Error> {
        let stored = self.one(
            "SELECT count(*), max(revision) FROM
                 (SELECT revision FROM profiles UNION ALL
                  SELECT revision FROM objects WHERE instr(?1, ' ' || kind || ' ') > 0) AS known",
            values![*KNOWN_KINDS],
            |row| Ok((row.get::<usize>(0)?, row.get::<Option<Revision>>(1)?)),
        )?;
        let latest = objects.iter().map(|stored| stored.revision).max();
        Ok(stored == Some((objects.iter().count(), latest)))
    }

    /// Keeps the keys that only a later release knows.
    pub fn put_object(&self, object: &Object, revision: Revision) -> Result<(), Error> {
        let (kind, name) = (object.kind(), object.name());
        let mut body = object.body().as_object().cloned().unwrap_or_default();
        if let Some(whole) = object.downcast::<BootProfile>() {
            self.put_profile(&whole.profile, revision)?;
            body.retain(|key, _| !PROFILE_FIELDS.contains(&key.as_str()));
            let sql = "SELECT additions FROM profiles WHERE name = ?1";
            let stored = self.one(sql, values![name], |row| row.get(0))?.flatten();
            let additions = with_later_keys(body, stored, kind.keys);
            let sql = "UPDATE profiles SET additions = nullif(?2, '') WHERE name = ?1";
            return self.execute(sql, values![name, additions]);
        }
        let sql = "SELECT body FROM objects WHERE kind = ?1 AND name = ?2";
        let stored = self.one(sql, values![kind.singular, name], |row| row.get(0))?;
        self.execute(
            "INSERT INTO objects (kind, name, revision, body) VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT (kind, name) DO UPDATE SET revision = ?3, body = ?4",
            values![kind.singular, name, revision, with_later_keys(body, stored, kind.keys)],
        )
    }

    fn put_profile(&self, profile: &Profile, revision: Revision) -> Result<(), Error> {
        let sql = "SELECT body FROM profiles WHERE name = ?1";
        let stored = self.one(sql, values![profile.name], |row| row.get::<String>(0))?;
        let stored = stored.and_then(|body| serde_json::from_str(&body).ok()).unwrap_or_default();
        let body = profile.written_over(&stored).map_err(Error::damaged)?.to_string();
        self.execute(
            "INSERT INTO profiles (name, revision, body) VALUES (?1, ?2, ?3)
             ON CONFLICT (name) DO UPDATE SET revision = ?2, body = ?3",
            values![profile.name, revision, body],
        )
    }

    pub fn delete_object(&self, kind: &ResourceKind, name: &str) -> Result<(), Error> {
        if is_profile(kind) {
            return self.execute("DELETE FROM profiles WHERE name = ?1", values![name]);
        }
        let sql = "DELETE FROM objects WHERE kind = ?1 AND name = ?2";
        self.execute(sql, values![kind.singular, name])
    }
}
