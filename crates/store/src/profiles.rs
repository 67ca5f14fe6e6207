//! Profiles, and the boot settings that name them. All profiles are held in memory.

use firstlight_model::{Boot, FieldError, Key, Profile, Record, Revision};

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

impl Store {
    pub async fn put_profile(
        &self,
        profile: Profile,
        precondition: Precondition,
    ) -> Result<(Outcome, StoredProfile), Error> {
        self.write(move |tx| tx.put_profile(profile, &precondition)).await
    }

    /// Refuses while an instance names the profile.
    pub async fn delete_profile(
        &self,
        name: String,
        precondition: Precondition,
    ) -> Result<(), Error> {
        self.write(move |tx| {
            let old = tx.database.profile(&name)?.ok_or_else(|| Error::NoProfile(name.clone()))?;
            precondition.check(Some(old.revision))?;
            if let Some(id) = tx.database.profile_user(&name)? {
                let user = tx.database.record(id)?.and_then(|record| record.instance.name);
                let user = user.unwrap_or_else(|| id.to_string());
                let problem = format!("instance {user} boots {name}; change its `boot` first");
                return Err(Error::Conflict(FieldError::new("", problem)));
            }
            tx.set_profile(name, None).map(drop)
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
        let outcome = match old {
            Some(old) if old.profile == profile => return Ok((Outcome::Unchanged, old)),
            Some(_) => Outcome::Updated,
            None => Outcome::Created,
        };
        let revision = self.set_profile(profile.name.clone(), Some(profile.clone()))?;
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

    fn set_profile(&mut self, name: String, profile: Option<Profile>) -> Result<Revision, Error> {
        let revision = self.next_revision();
        self.database.set_profile(&name, profile.as_ref(), revision)?;
        self.known_profiles.remove(&name);
        let update = IndexUpdate::Profile { revision, name, profile: profile.map(Box::new) };
        self.database.append_change(self.now, &update, None)?;
        self.updates.push(update);
        Ok(revision)
    }
}
