//! Writes of whole instances, for a program that uses the store alone. They know nothing of groups,
//! templates or attempts. The server makes its own through [`crate::Edit`].

use std::collections::HashMap;

use firstlight_model::{
    Declared, FieldError, Instance, InstanceSpec, Key, Kind, Profile, Record, Revision,
};
use uuid::Uuid;

use crate::{Claim, Error, Store, change::Parts, transaction::Transaction};

/// How many of a manifest's instances are read ahead for at a time.
const PREFETCH: usize = 256;

/// What must be true of the stored record for a write to go ahead.
#[derive(Clone, Debug, Default)]
pub enum Precondition {
    #[default]
    None,
    Absent,
    Present,
    AtOneOf(Vec<Revision>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Created,
    Updated,
    Unchanged,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Created => "created",
            Self::Updated => "updated",
            Self::Unchanged => "unchanged",
        }
    }
}

/// An address or MAC that a write took from another instance.
#[derive(Debug)]
pub struct Taken {
    pub claim: Claim,
    pub id: Uuid,
    pub name: Option<String>,
}

#[derive(Debug)]
pub struct Applied {
    pub record: Record,
    pub outcome: Outcome,
    pub taken: Vec<Taken>,
}

/// What became of a manifest's records, in their order.
#[derive(Debug)]
pub struct Report {
    pub profiles: Vec<(String, Outcome)>,
    pub instances: Vec<Applied>,
}

impl Precondition {
    /// `old` is the stored record's revision, if there is one.
    pub fn check(&self, old: Option<Revision>) -> Result<(), Error> {
        let holds = match self {
            Self::None => true,
            Self::Absent => old.is_none(),
            Self::Present => old.is_some(),
            Self::AtOneOf(revisions) => old.is_some_and(|old| revisions.contains(&old)),
        };
        if holds { Ok(()) } else { Err(Error::PreconditionFailed) }
    }
}

impl Store {
    /// Creates or replaces an instance.
    pub async fn put(
        &self,
        key: Key,
        mut spec: InstanceSpec,
        precondition: Precondition,
    ) -> Result<Applied, Error> {
        self.write(move |tx| {
            let old = tx.find(&key)?;
            precondition.check(old.as_ref().map(|old| old.revision))?;
            let id = match key {
                Key::Id(id) => id,
                Key::Name(name) => tx.id_for_name(name, &mut spec, old.as_ref())?,
            };
            tx.replace(id, old.as_ref(), spec)
        })
        .await
    }

    /// Creates an instance that takes nothing from any other.
    pub async fn create(&self, spec: InstanceSpec) -> Result<Applied, Error> {
        self.write(move |tx| {
            let conflict = |problem| Err(Error::Conflict(FieldError::new("", problem)));
            let key = spec.key().ok_or_else(|| Error::Invalid(FieldError::missing("name")))?;
            if tx.find(&key)?.is_some() {
                return conflict(format!("there is already an instance {key}"));
            }
            let applied = tx.replace(spec.id.unwrap_or_else(Uuid::new_v4), None, spec)?;
            let Some(taken) = applied.taken.first() else { return Ok(applied) };
            let owner = taken.name.clone().unwrap_or_else(|| taken.id.to_string());
            conflict(format!("{} belongs to instance {owner}", taken.claim))
        })
        .await
    }

    /// Replaces an instance with what `edit` makes of it, with no other write in between.
    pub async fn update(
        &self,
        key: Key,
        precondition: Precondition,
        edit: impl FnOnce(&Instance) -> Result<InstanceSpec, FieldError> + Send + 'static,
    ) -> Result<Applied, Error> {
        self.write(move |tx| {
            let old = tx.existing(key, &precondition)?;
            let spec = edit(&old.instance).map_err(Error::Invalid)?;
            tx.replace(old.instance.id, Some(&old), spec)
        })
        .await
    }

    pub async fn delete(&self, key: Key, precondition: Precondition) -> Result<Uuid, Error> {
        self.write(move |tx| {
            let old = tx.existing(key, &precondition)?;
            tx.delete(&old).map(|()| old.instance.id)
        })
        .await
    }

    /// Writes all of a manifest's records, or none.
    pub async fn apply(
        &self,
        profiles: Vec<Profile>,
        specs: Vec<InstanceSpec>,
        dry_run: bool,
    ) -> Result<Report, Error> {
        self.write(move |tx| {
            tx.dry_run = dry_run;
            let put = |profile| {
                tx.put_profile(profile, &Precondition::None)
                    .map(|(outcome, stored)| (stored.profile.name, outcome))
            };
            let profiles = profiles.into_iter().map(put).collect::<Result<_, _>>()?;
            Ok(Report { profiles, instances: tx.apply(specs)? })
        })
        .await
    }

    /// Notes that the guest is up. Returns false if the instance has gone.
    pub async fn record_phone_home(&self, id: Uuid) -> Result<bool, Error> {
        self.write(move |tx| {
            let Some(old) = tx.database.record(id)? else { return Ok(false) };
            let mut new = old.clone();
            new.phone_home(tx.now);
            tx.save(Some(&old), &mut new, Parts::NONE).map(|_| true)
        })
        .await
    }
}

impl Transaction<'_> {
    fn existing(&self, key: Key, precondition: &Precondition) -> Result<Record, Error> {
        let old = self.find(&key)?.ok_or(Error::NotFound(key))?;
        precondition.check(Some(old.revision)).map(|()| old)
    }

    /// Settles the id and name of an instance that a request reached by name.
    fn id_for_name(
        &self,
        name: String,
        spec: &mut InstanceSpec,
        old: Option<&Record>,
    ) -> Result<Uuid, Error> {
        if *spec.instance.name.get_or_insert_with(|| name.clone()) != name && old.is_none() {
            return Err(Error::Invalid(FieldError::new("name", format!("the path says {name}"))));
        }
        match (old, spec.id) {
            (Some(old), _) => Ok(old.instance.id),
            (None, Some(id)) if self.database.record(id)?.is_some() => {
                Err(Error::Conflict(FieldError::new("id", format!("{id} is another instance's"))))
            }
            (None, id) => Ok(id.unwrap_or_else(Uuid::new_v4)),
        }
    }

    fn replace(
        &mut self,
        id: Uuid,
        old: Option<&Record>,
        spec: InstanceSpec,
    ) -> Result<Applied, Error> {
        if spec.id.is_some_and(|given| given != id) {
            let problem = format!("this instance's id is {id}, and an id cannot change");
            return Err(Error::Invalid(FieldError::new("id", problem)));
        }
        let instance = Instance { id, ..spec.instance };
        self.check_name_is_free(&instance)?;
        // What an operator writes no longer expires as an upstream's reply does.
        let fetched_at = Kind::ALL.map(|_| None);
        let mut record = Record { instance, fetched_at, ..self.draft(id, old) };
        if let Some(boot) = &mut record.instance.boot {
            self.require_profile("boot.profile", &boot.profile)?;
            let current = old.and_then(|old| old.instance.boot.as_ref());
            record.declared_boot = Some(boot.declare(current, record.declared_boot.as_ref()));
        }
        if let Some(profile) = spec.spent_profile {
            record.declared_boot = Some(Declared { profile, spent: true });
        }
        if old == Some(&record) {
            return Ok(Applied { record, outcome: Outcome::Unchanged, taken: Vec::new() });
        }
        let taken = self.save(old, &mut record, Parts::ALL)?;
        let outcome = if old.is_some() { Outcome::Updated } else { Outcome::Created };
        Ok(Applied { record, outcome, taken })
    }

    fn apply(&mut self, specs: Vec<InstanceSpec>) -> Result<Vec<Applied>, Error> {
        let renamed = self.free_old_names(&Vec::from_iter(&specs))?;
        let mut results = Vec::with_capacity(specs.len());
        let mut specs = specs.into_iter();
        for position in 0..specs.len() {
            if position % PREFETCH == 0 {
                self.database.prefetch(&Vec::from_iter(specs.as_slice().iter().take(PREFETCH)))?;
            }
            let Some(spec) = specs.next() else { break };
            let mut old = spec.key().map_or(Ok(None), |key| self.find(&key))?;
            if let Some(old) = &mut old
                && let Some(name) = renamed.get(&old.instance.id)
            {
                old.instance.name = Some(name.clone());
            }
            let id =
                spec.id.or(old.as_ref().map(|old| old.instance.id)).unwrap_or_else(Uuid::new_v4);
            results.push(self.replace(id, old.as_ref(), spec).map_err(|error| match error {
                Error::Conflict(error) => Error::Conflict(error.in_instance(position)),
                Error::Invalid(error) => Error::Invalid(error.in_instance(position)),
                other => other,
            })?);
        }
        // One that lost a claim to an earlier entry may have needed no write of its own.
        let losers: std::collections::HashSet<Uuid> =
            results.iter().flat_map(|applied| &applied.taken).map(|taken| taken.id).collect();
        for applied in &mut results {
            if applied.outcome == Outcome::Unchanged && losers.contains(&applied.record.instance.id)
            {
                applied.outcome = Outcome::Updated;
            }
        }
        Ok(results)
    }

    /// Clears the names that the manifest changes, so that its order does not matter.
    pub fn free_old_names(&self, specs: &[&InstanceSpec]) -> Result<HashMap<Uuid, String>, Error> {
        let mut renamed = HashMap::new();
        for chunk in specs.chunks(PREFETCH).filter(|chunk| chunk.iter().any(|it| it.id.is_some())) {
            self.database.prefetch(chunk)?;
            for (id, spec) in chunk.iter().filter_map(|spec| Some((spec.id?, spec))) {
                let Some(old) = self.database.record(id)?.map(|old| old.instance) else { continue };
                if let Some(name) = &old.name
                    && old.name != spec.instance.name
                {
                    self.database.clear_name(&old)?;
                    renamed.insert(id, name.clone());
                }
            }
        }
        Ok(renamed)
    }
}
