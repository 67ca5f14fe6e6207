//! The instances of one manifest, checked against each other.

use std::{collections::HashMap, fmt::Display};

use serde_json::Value;
use uuid::Uuid;

use crate::{Address, FieldError, Instance, InstanceSpec, Limits, Mac};

/// The error for a top-level key that a manifest does not have.
pub fn manifest_key_error(key: &str) -> FieldError {
    FieldError::unknown_key(key, &["instances"])
}

/// Instances to be written together, no two of which claim the same id, name, address or MAC.
#[derive(Default)]
pub struct Batch {
    specs: Vec<InstanceSpec>,
    claims: HashMap<Claim, usize>,
}

#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Id(Uuid),
    Name(String),
    Address(Address),
    Mac(Mac),
}

impl Batch {
    /// Validates the next instance. Errors are placed within `instances[N]`.
    pub fn push(&mut self, value: &Value, limits: &Limits) -> Result<(), FieldError> {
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

    pub fn into_specs(self) -> Vec<InstanceSpec> {
        self.specs
    }

    fn claim_all(&mut self, spec: &InstanceSpec) -> Result<(), FieldError> {
        if spec.key().is_none() {
            let problem = "needs a `name` or an `id`, by which the next apply can find it";
            return Err(FieldError::new("", problem));
        }
        let Instance { name, addresses, macs, .. } = &spec.instance;
        spec.id.iter().try_for_each(|id| self.claim("id", id, Claim::Id(*id)))?;
        name.iter().try_for_each(|name| self.claim("name", name, Claim::Name(name.clone())))?;
        addresses.iter().try_for_each(|ip| self.claim("addresses", ip, Claim::Address(*ip)))?;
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
        batch.push(&json!({"name": "a", "addresses": ["10.0.0.1"]}), &Limits::WIDEST).unwrap();
        let second = json!({"name": "b", "addresses": ["10.0.0.1/32"]});
        assert_eq!(
            batch.push(&second, &Limits::WIDEST).unwrap_err().to_string(),
            "instances[1].addresses: 10.0.0.1 is also in instances[0] (a)"
        );
    }
}
