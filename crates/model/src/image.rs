//! A profile's question to the image catalog.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    FieldError,
    fields::{Fields, expected, line},
};

pub(crate) const IMAGE_FIELDS: [&str; 4] = ["release", "arch", "source", "fields"];

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ImageQuery {
    pub release: String,
    /// Left out, it is the machine's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arch: Option<String>,
    /// A simplestreams tree to ask in place of the search path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// Other fields that the kernel's item must have, such as `subarch: hwe-24.04`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schema(required = false)]
    pub fields: BTreeMap<String, String>,
}

impl ImageQuery {
    pub(crate) fn from_json(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &IMAGE_FIELDS)?;
        Ok(Self {
            release: fields.line("release")?.ok_or_else(|| FieldError::missing("release"))?,
            arch: fields.line("arch")?,
            source: fields.line("source")?,
            fields: fields.nested("fields", lines)?.unwrap_or_default(),
        })
    }
}

fn lines(value: &Value) -> Result<BTreeMap<String, String>, FieldError> {
    let members = value.as_object().ok_or_else(|| expected("", "a mapping", value))?;
    members.iter().map(|(key, value)| Ok((key.clone(), line(key, value)?))).collect()
}
