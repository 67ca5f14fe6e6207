//! The records of one manifest, checked against each other.

use std::{collections::HashMap, fmt::Display};

use serde_json::Value;
use uuid::Uuid;

use crate::{
    Additions, Address, BootProfile, DeclaredInstance, FieldError, Instance, InstanceDraft,
    InstanceSpec, Key, Limits, Mac, Object, Profile, ResourceKind, STATUS_KEY, Tap,
};

/// The lists of a manifest that every release has. [`crate::KINDS`] has the others.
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
///
/// A record's position, the N of `instances[N]`, counts the refused records before it too.
#[derive(Default)]
pub struct Batch {
    objects: Vec<DeclaredObject>,
    /// Of those objects that are profiles.
    profiles: Vec<Profile>,
    specs: Vec<InstanceSpec>,
    /// The rest of each instance, by its position in `specs`.
    additions: Vec<(Additions, Option<Value>)>,
    /// Each claim, with the position of the first record that made it.
    claims: HashMap<Claim, usize>,
    /// How many objects of each kind have been offered.
    counts: HashMap<&'static str, usize>,
    /// In order of position.
    refused_instances: Vec<(usize, Option<Key>)>,
}

/// A resource as a manifest or a request gives it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeclaredObject {
    pub object: Object,
    /// The `status` that a server printed, if the resource was read from one.
    pub status: Option<Value>,
}

impl DeclaredObject {
    pub fn from_json(
        kind: &'static ResourceKind,
        value: &Value,
        limits: &Limits,
    ) -> Result<Self, FieldError> {
        Ok(Self { object: kind.read(value, limits)?, status: value.get(STATUS_KEY).cloned() })
    }
}

/// One reason for which a [`Batch`] refuses a record.
#[derive(Debug)]
#[non_exhaustive]
pub struct RecordError {
    /// Its field starts with its section and position, as in `instances[2]`.
    pub error: FieldError,
    /// The position of the record that made the same claim first, if that is the reason.
    pub earlier: Option<usize>,
}

#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Id(Uuid),
    Name(String),
    Address(Address),
    Mac(Mac),
    Tap(Tap),
    /// A kind's plural, and a name.
    Object(&'static str, String),
}

impl Claim {
    fn all_of(spec: &InstanceSpec) -> impl Iterator<Item = Self> {
        let Instance { name, addresses, macs, tap, .. } = &spec.instance;
        (spec.id.map(Self::Id).into_iter())
            .chain(name.clone().map(Self::Name))
            .chain(addresses.iter().copied().map(Self::Address))
            .chain(tap.clone().map(Self::Tap))
            .chain(macs.iter().copied().map(Self::Mac))
    }

    fn field_and_value(&self) -> (&'static str, &dyn Display) {
        match self {
            Self::Id(id) => ("id", id),
            Self::Name(name) | Self::Object(_, name) => ("name", name),
            Self::Address(address) => ("addresses", address),
            Self::Mac(mac) => ("macs", mac),
            Self::Tap(tap) => ("tap", tap),
        }
    }
}

// Promised by release 0.1.0. The compiler cannot see into a resource or a compiled template, and
// neither changes once it is made.
impl std::panic::UnwindSafe for Batch {}
impl std::panic::RefUnwindSafe for Batch {}

impl Batch {
    /// Validates the next record, and gives its first error.
    pub fn push(
        &mut self,
        section: Section,
        value: &Value,
        limits: &Limits,
    ) -> Result<(), FieldError> {
        let errors = match section {
            Section::Instances => self.add_instance(InstanceDraft::read(value, limits)),
            Section::Profiles => {
                Vec::from_iter(self.add_object(ResourceKind::profile(), value, limits).err())
            }
        };
        errors.into_iter().next().map_or(Ok(()), |first| Err(first.error))
    }

    /// Takes the next resource of that kind, if it is valid and its name is free.
    pub fn add_object(
        &mut self,
        kind: &'static ResourceKind,
        value: &Value,
        limits: &Limits,
    ) -> Result<(), RecordError> {
        let count = self.counts.entry(kind.plural).or_default();
        let position = std::mem::replace(count, *count + 1);
        let placed = |it: RecordError| RecordError {
            error: it.error.within(&format!("{}[{position}]", kind.plural)),
            ..it
        };
        let declared = DeclaredObject::from_json(kind, value, limits)
            .map_err(|error| placed(RecordError { error, earlier: None }))?;
        let name = declared.object.name().to_owned();
        if let Some(clash) = self.claim(Claim::Object(kind.plural, name), position) {
            return Err(placed(clash));
        }
        let profile = declared.object.downcast::<BootProfile>();
        self.profiles.extend(profile.map(|whole| whole.profile.clone()));
        self.objects.push(declared);
        Ok(())
    }

    /// Takes the next instance, or gives every reason not to. The valid fields of a refused
    /// instance still make their claims, so that one reading finds every clash.
    pub fn add_instance(&mut self, draft: InstanceDraft) -> Vec<RecordError> {
        let position = self.specs.len() + self.refused_instances.len();
        let InstanceDraft { instance, mut errors } = draft;
        let DeclaredInstance { spec, additions, status } = instance;
        if errors.is_empty() && spec.key().is_none() {
            let problem = "needs a `name` or an `id`, by which the next apply can find it";
            errors.push(FieldError::new("", problem));
        }
        let invalid = errors.into_iter().map(|error| RecordError { error, earlier: None });
        let clashes = Claim::all_of(&spec).filter_map(|claim| self.claim(claim, position));
        let placed = |it: RecordError| RecordError { error: it.error.in_instance(position), ..it };
        let errors: Vec<_> = invalid.chain(clashes).map(placed).collect();
        if errors.is_empty() {
            self.specs.push(spec);
            self.additions.push((additions, status));
        } else {
            self.refused_instances.push((position, spec.key()));
        }
        errors
    }

    /// The valid profiles, in order.
    pub fn profiles(&self) -> &[Profile] {
        &self.profiles
    }

    /// The valid instances, in order.
    pub fn specs(&self) -> &[InstanceSpec] {
        &self.specs
    }

    /// The valid resources of every kind, in order.
    pub fn objects(&self) -> &[DeclaredObject] {
        &self.objects
    }

    /// The valid instances, each whole, in order.
    pub fn instances(&self) -> impl Iterator<Item = DeclaredInstance> {
        self.specs.iter().cloned().zip(self.additions.iter().cloned()).map(joined)
    }

    pub fn into_declared(self) -> (Vec<DeclaredObject>, Vec<DeclaredInstance>) {
        (self.objects, self.specs.into_iter().zip(self.additions).map(joined).collect())
    }

    /// Leaves out groups, templates and files. [`Self::into_declared`] gives everything.
    pub fn into_parts(self) -> (Vec<Profile>, Vec<InstanceSpec>) {
        (self.profiles, self.specs)
    }

    /// Gives the clash, if an earlier record has made this claim.
    fn claim(&mut self, claim: Claim, position: usize) -> Option<RecordError> {
        let Some(&earlier) = self.claims.get(&claim) else {
            self.claims.insert(claim, position);
            return None;
        };
        let holder = match (&claim, self.instance_key(earlier)) {
            (Claim::Object(section, _), _) => format!("{section}[{earlier}]"),
            (_, Some(key)) => format!("instances[{earlier}] ({key})"),
            (_, None) => format!("instances[{earlier}]"),
        };
        let (field, value) = claim.field_and_value();
        let error = FieldError::new(field, format!("{value} is also in {holder}"));
        Some(RecordError { error, earlier: Some(earlier) })
    }

    fn instance_key(&self, position: usize) -> Option<Key> {
        match self.refused_instances.binary_search_by_key(&position, |(refused, _)| *refused) {
            Ok(index) => self.refused_instances[index].1.clone(),
            Err(refused_before) => self.specs.get(position - refused_before)?.key(),
        }
    }
}

fn joined(parts: (InstanceSpec, (Additions, Option<Value>))) -> DeclaredInstance {
    let (spec, (additions, status)) = parts;
    DeclaredInstance { spec, additions, status }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_batch_refuses_a_second_claim() {
        let mut batch = Batch::default();
        let mut push = |value| batch.push(Section::Instances, &value, &Limits::WIDEST);
        push(json!({"name": "a", "addresses": ["10.0.0.1"]})).unwrap();
        assert_eq!(
            push(json!({"name": "b", "addresses": ["10.0.0.1/32"]})).unwrap_err().to_string(),
            "instances[1].addresses: 10.0.0.1 is also in instances[0] (a)"
        );
    }

    #[test]
    fn a_refused_instance_keeps_its_position_and_its_claims() {
        let mut batch = Batch::default();
        let mut add = |value| -> Vec<String> {
            let errors = batch.add_instance(InstanceDraft::read(&value, &Limits::WIDEST));
            errors.iter().map(|it| it.error.to_string()).collect()
        };
        assert_eq!(add(json!({"name": "a", "id": "x", "addresses": ["y", "10.0.0.1"]})).len(), 2);
        assert!(add(json!({"name": "b", "addresses": ["10.0.0.2"]})).is_empty());
        assert_eq!(
            add(json!({"name": "c", "addresses": ["10.0.0.1", "10.0.0.2"]})),
            [
                "instances[2].addresses: 10.0.0.1 is also in instances[0] (a)",
                "instances[2].addresses: 10.0.0.2 is also in instances[1] (b)"
            ]
        );
        assert_eq!(batch.specs().len(), 1);
    }
}
