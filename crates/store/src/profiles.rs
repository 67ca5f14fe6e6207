//! Resources, and the methods that know only profiles. All resources are held in memory.

use firstlight_model::{
    Boot, BootProfile, FieldError, Key, Object, Profile, Record, ResourceKind, Revision,
    StoredObject,
};
use serde_json::json;

use crate::{
    Error, Outcome, Precondition, Store,
    change::{IndexUpdate, Parts},
    transaction::Transaction,
};

#[derive(Clone, Debug)]
pub struct StoredProfile {
    pub profile: Profile,
    pub revision: Revision,
}

impl StoredProfile {
    pub(crate) fn of(stored: &StoredObject) -> Option<Self> {
        let profile = stored.object.downcast::<BootProfile>()?.profile.clone();
        Some(Self { profile, revision: stored.revision })
    }
}

impl Store {
    /// A stored profile keeps its `files`, which a [`Profile`] cannot name.
    pub async fn put_profile(
        &self,
        profile: Profile,
        precondition: Precondition,
    ) -> Result<(Outcome, StoredProfile), Error> {
        self.write(move |tx| tx.put_profile(profile, &precondition)).await
    }

    /// Refuses while an instance or a group names the profile.
    pub async fn delete_profile(
        &self,
        name: String,
        precondition: Precondition,
    ) -> Result<(), Error> {
        self.edit(false, move |edit| {
            let kind = ResourceKind::profile();
            let old = edit.objects().find(kind.singular, &name);
            precondition
                .check(Some(old.ok_or_else(|| Error::NoProfile(name.clone()))?.revision))?;
            let instance = edit.instance_naming(kind, &name)?;
            let object = edit.objects().naming(kind.singular, &name);
            let user = (instance.map(|(stored, _)| format!("instance {}", stored.label())))
                .or(object.map(|(object, _)| object.to_string()));
            if let Some(user) = user {
                let problem = format!("{user} boots {name}; change its `boot` first");
                return Err(Error::Conflict(FieldError::new("", problem)));
            }
            edit.delete_object(kind, &name)
        })
        .await
    }

    /// Sets what an instance boots. Unlike other writes, this arms a spent `once` again.
    pub async fn arm(&self, key: Key, boot: Boot) -> Result<Record, Error> {
        self.write(move |tx| {
            let old = tx.find(&key)?.ok_or(Error::NotFound(key))?;
            tx.require_profile("profile", &boot.profile)?;
            let mut new = old.clone();
            new.instance.boot = Some(boot);
            tx.save(Some(&old), &mut new, Parts::NONE).map(|_| new)
        })
        .await
    }
}

impl Transaction<'_> {
    pub fn put_profile(
        &mut self,
        profile: Profile,
        precondition: &Precondition,
    ) -> Result<(Outcome, StoredProfile), Error> {
        let old = self.database.profile(&profile.name)?;
        precondition.check(old.as_ref().map(|old| old.revision))?;
        let mut body = json!(profile);
        let outcome = match &old {
            None => Outcome::Created,
            Some(old) => match StoredProfile::of(old) {
                Some(stored) if stored.profile == profile => {
                    return Ok((Outcome::Unchanged, stored));
                }
                _ => {
                    body["files"] = old.object.body()["files"].clone();
                    Outcome::Updated
                }
            },
        };
        let whole = ResourceKind::profile().restore(&profile.name, &body);
        let revision = self.put_object(whole.unwrap_or_else(|| profile.clone().into()))?;
        Ok((outcome, StoredProfile { profile, revision }))
    }

    pub fn require_profile(&mut self, field: &str, name: &str) -> Result<(), Error> {
        if self.known_profiles.contains(name) {
            return Ok(());
        }
        let missing = || Error::Invalid(FieldError::new(field, Error::NoProfile(name.to_owned())));
        self.database.profile(name)?.ok_or_else(missing)?;
        self.known_profiles.insert(name.to_owned());
        Ok(())
    }

    pub fn put_object(&mut self, object: Object) -> Result<Revision, Error> {
        let revision = self.next_revision();
        self.database.put_object(&object, revision)?;
        let (kind, name) = (object.kind(), object.name().to_owned());
        self.log_object(IndexUpdate::Object { revision, kind, name, object: Some(object) })?;
        Ok(revision)
    }

    pub fn delete_object(&mut self, kind: &'static ResourceKind, name: &str) -> Result<(), Error> {
        let revision = self.next_revision();
        self.database.delete_object(kind, name)?;
        self.log_object(IndexUpdate::Object { revision, kind, name: name.into(), object: None })
    }

    fn log_object(&mut self, update: IndexUpdate) -> Result<(), Error> {
        self.database.append_change(self.now, &update, None)?;
        self.updates.push(update);
        Ok(())
    }
}
