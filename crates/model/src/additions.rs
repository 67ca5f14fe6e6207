//! The keys of an instance that [`Instance`], whose fields are fixed, has no room for.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    BootProfile, DocumentTemplate, FieldError, Group, Instance, JsonText, Limits, Record,
    Reference, Revision, fields, install::DiskHints, resource::from_value,
};

/// Stored as one JSON object, so that a new key needs no migration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Additions {
    /// Applied in this order, after the groups that match.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "fields::names")]
    pub groups: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub userdata_template: Option<DocumentTemplate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vendordata_template: Option<DocumentTemplate>,
    /// In place of the hints of an install profile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskHints>,
}

impl Additions {
    pub const KEYS: &'static [&'static str] =
        &["groups", "userdata_template", "vendordata_template", "disk"];

    /// Reads these keys of an instance, and passes over the others.
    pub(crate) fn read(instance: &Map<String, Value>, limits: &Limits) -> Result<Self, FieldError> {
        // First by its own reader, whose errors name the hint.
        if let Some(disk) = instance.get("disk").filter(|disk| !disk.is_null()) {
            DiskHints::from_json(disk).map_err(|error| error.within("disk"))?;
        }
        let given = Self::KEYS.iter().filter_map(|key| Some((*key, instance.get(*key)?.clone())));
        let additions: Self = from_value(&given.collect())?;
        for (key, template) in [
            ("userdata_template", &additions.userdata_template),
            ("vendordata_template", &additions.vendordata_template),
        ] {
            template.iter().try_for_each(|template| template.check_as_userdata(key, limits))?;
        }
        Ok(additions)
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What an instance with these additions names.
    pub fn references(&self, instance: &Instance) -> Vec<Reference> {
        let profile = instance.boot.iter().map(|boot| &boot.profile);
        let profile = profile.map(|name| Reference::to::<BootProfile>("boot.profile", name));
        let groups = self.groups.iter().enumerate();
        let groups = groups.map(|(at, name)| Reference::to::<Group>(format!("groups[{at}]"), name));
        profile.chain(groups).collect()
    }
}

/// All that the store keeps of one machine. It is cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoredInstance {
    pub record: Arc<Record>,
    /// The revision of the last write that changed more than `status`.
    pub etag: Revision,
    /// What has happened to the machine, as the fleet layer writes it. Without this, it follows
    /// from the record's `boot` and `declared_boot`.
    pub status: Option<JsonText>,
    additions: Option<Arc<Additions>>,
}

static NO_ADDITIONS: Additions = Additions {
    groups: Vec::new(),
    userdata_template: None,
    vendordata_template: None,
    disk: None,
};

impl From<Record> for StoredInstance {
    fn from(record: Record) -> Self {
        Self { etag: record.revision, record: Arc::new(record), status: None, additions: None }
    }
}

impl StoredInstance {
    pub fn instance(&self) -> &Instance {
        &self.record.instance
    }

    pub fn record_mut(&mut self) -> &mut Record {
        Arc::make_mut(&mut self.record)
    }

    pub fn additions(&self) -> &Additions {
        self.additions.as_deref().unwrap_or(&NO_ADDITIONS)
    }

    pub fn has_additions(&self) -> bool {
        self.additions.is_some()
    }

    pub fn set_additions(&mut self, additions: Additions) {
        self.additions = (!additions.is_empty()).then(|| Arc::new(additions));
    }

    /// Its name, or else its id.
    pub fn label(&self) -> String {
        self.instance().name.clone().unwrap_or_else(|| self.instance().id.to_string())
    }

    /// About how many bytes this holds on the heap.
    pub fn heap_size(&self) -> usize {
        /// A compiled template holds its text three times, and its instructions.
        const TEMPLATE_FACTOR: usize = 6;
        let Additions { groups, userdata_template, vendordata_template, .. } = self.additions();
        let templates = userdata_template.iter().chain(vendordata_template);
        self.instance().heap_size()
            + self.additions.as_ref().map_or(0, |_| size_of::<Additions>())
            + self.status.as_ref().map_or(0, |status| status.bytes().len())
            + groups.iter().map(|name| size_of::<String>() + name.len()).sum::<usize>()
            + templates.map(|template| TEMPLATE_FACTOR * template.text().len()).sum::<usize>()
    }
}
