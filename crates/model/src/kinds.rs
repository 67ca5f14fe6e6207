//! The table of every kind of [`Resource`](crate::Resource).

use crate::{BootProfile, FieldError, Group, Object, Profile, ResourceKind};

/// A kind may refer only to those before it, and is written after them.
pub static KINDS: &[ResourceKind] =
    &[ResourceKind::of::<BootProfile>(), ResourceKind::of::<Group>()];

/// The section of a manifest that comes after those of [`KINDS`].
pub const INSTANCES: &str = "instances";

/// Every section of a manifest, in the order in which they are written.
pub fn section_keys() -> impl Iterator<Item = &'static str> {
    KINDS.iter().map(|kind| kind.plural).chain([INSTANCES])
}

impl ResourceKind {
    /// The kind with this singular or plural.
    pub fn named(name: &str) -> Option<&'static Self> {
        KINDS.iter().find(|kind| kind.singular == name || kind.plural == name)
    }

    pub fn profile() -> &'static Self {
        &KINDS[0]
    }

    /// The kind of a manifest's section, or `None` for [`INSTANCES`].
    pub fn of_section(key: &str) -> Result<Option<&'static Self>, FieldError> {
        if key == INSTANCES {
            return Ok(None);
        }
        KINDS.iter().find(|kind| kind.plural == key).map(Some).ok_or_else(|| {
            let known: Vec<_> = section_keys().collect();
            FieldError::unknown_key(key, &known)
        })
    }
}

impl From<Profile> for Object {
    fn from(profile: Profile) -> Self {
        Self::new(ResourceKind::profile(), BootProfile::from(profile))
    }
}
