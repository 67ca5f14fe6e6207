//! The records of one manifest, checked against each other.

use std::{collections::HashMap, fmt::Display};

use serde_json::Value;
use uuid::Uuid;

use crate::{Address, FieldError, Instance, InstanceSpec, Limits, Mac, Profile, Tap};

/// The lists of a manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Profiles,
    Instances,
}

impl Section {
    pub const ALL: [Self; 2] = [Self::Profiles, Self::Instances];

    pub fn key(self) -> &'static str {
        match self {
            Self::Profiles => "profiles",
            Self::Instances => "instances",
        }
    }

    pub fn from_key(key: &str) -> Result<Self, FieldError> {
        let found = Self::ALL.into_iter().find(|section| section.key() == key);
        found.ok_or_else(|| FieldError::unknown_key(key, &Self::ALL.map(Self::key)))
    }
}

/// Records to be written together, no two of which claim the same id, name, address, MAC or tap.
#[derive(Default)]
pub struct Batch {
    profiles: Vec<Profile>,
    specs: Vec<InstanceSpec>,
    claims: HashMap<Claim, usize>,
}

#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Id(Uuid),
    Name(String),
    Address(Address),
    Mac(Mac),
    Tap(Tap),
}

impl Batch {
    /// Validates the next record. Errors are placed within `instances[N]` or `profiles[N]`.
    pub fn push(
        &mut self,
        section: Section,
        value: &Value,
        limits: &Limits,
    ) -> Result<(), FieldError> {
        match section {
            Section::Instances => self.push_instance(value, limits),
            Section::Profiles => self
                .push_profile(value, limits)
                .map_err(|error| error.within(&format!("profiles[{}]", self.profiles.len()))),
        }
    }

    pub fn profiles(&self) -> &[Profile] {
        &self.profiles
    }

    fn push_profile(&mut self, value: &Value, limits: &Limits) -> Result<(), FieldError> {
        limits.check_size("", value.to_string().as_bytes())?;
        let profile = Profile::from_json(value)?;
        if let Some(other) = self.profiles.iter().position(|other| other.name == profile.name) {
            return Err(FieldError::new(
                "name",
                format!("{} is also in profiles[{other}]", profile.name),
            ));
        }
        self.profiles.push(profile);
        Ok(())
    }

    fn push_instance(&mut self, value: &Value, limits: &Limits) -> Result<(), FieldError> {
        let position = self.specs.len();
        let spec = InstanceSpec::from_json(value, limits)
            .and_then(|spec| self.claim_all(&spec).map(|()| spec))
            .map_err(|error| error.in_instance(position))?;
        self.specs.push(spec);
        Ok(())
    }

    pub fn specs(&self) -> &[InstanceSpec] {
        &self.specs
    }

    pub fn into_parts(self) -> (Vec<Profile>, Vec<InstanceSpec>) {
        (self.profiles, self.specs)
    }

    fn claim_all(&mut self, spec: &InstanceSpec) -> Result<(), FieldError> {
        if spec.key().is_none() {
            let problem = "needs a `name` or an `id`, by which the next apply can find it";
            return Err(FieldError::new("", problem));
        }
        let Instance { name, addresses, macs, tap, .. } = &spec.instance;
        spec.id.iter().try_for_each(|id| self.claim("id", id, Claim::Id(*id)))?;
        name.iter().try_for_each(|name| self.claim("name", name, Claim::Name(name.clone())))?;
        addresses.iter().try_for_each(|ip| self.claim("addresses", ip, Claim::Address(*ip)))?;
        tap.iter().try_for_each(|tap| self.claim("tap", tap, Claim::Tap(tap.clone())))?;
        macs.iter().try_for_each(|mac| self.claim("macs", mac, Claim::Mac(*mac)))
    }

    fn claim(&mut self, field: &str, what: &dyn Display, claim: Claim) -> Result<(), FieldError> {
        let Some(other) = self.claims.insert(claim, self.specs.len()) else { return Ok(()) };
        let key = self.specs.get(other).and_then(InstanceSpec::key);
        let label = key.map(|key| format!(" ({key})")).unwrap_or_default();
        Err(FieldError::new(field, format!("{what} is also in instances[{other}]{label}")))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_batch_refuses_a_second_claim() {
        let mut batch = Batch::default();
        batch
            .push_instance(&json!({"name": "a", "addresses": ["10.0.0.1"]}), &Limits::WIDEST)
            .unwrap();
        let second = json!({"name": "b", "addresses": ["10.0.0.1/32"]});
        assert_eq!(
            batch.push_instance(&second, &Limits::WIDEST).unwrap_err().to_string(),
            "instances[1].addresses: 10.0.0.1 is also in instances[0] (a)"
        );
    }
}
