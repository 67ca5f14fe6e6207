//! The kind of record that a command names, as in `get groups`.

use std::sync::LazyLock;

use clap::{ValueEnum, builder::PossibleValue};
use firstlight_model::{INSTANCES, KINDS, ResourceKind};

#[derive(Clone, Copy)]
pub enum RecordKind {
    Instance,
    Resource(&'static ResourceKind),
}

static ALL: LazyLock<Vec<RecordKind>> = LazyLock::new(|| {
    [RecordKind::Instance].into_iter().chain(KINDS.iter().map(RecordKind::Resource)).collect()
});

impl RecordKind {
    pub fn singular(self) -> &'static str {
        match self {
            Self::Instance => "instance",
            Self::Resource(kind) => kind.singular,
        }
    }

    /// Its section of a manifest, and its route.
    pub fn plural(self) -> &'static str {
        match self {
            Self::Instance => INSTANCES,
            Self::Resource(kind) => kind.plural,
        }
    }
}

impl ValueEnum for RecordKind {
    fn value_variants<'a>() -> &'a [Self] {
        &ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.plural()).alias(self.singular()))
    }
}
