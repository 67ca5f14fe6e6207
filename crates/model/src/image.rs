//! A profile's question to the image catalog.

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{FieldError, fields::Fields};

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
}

impl ImageQuery {
    pub(crate) fn from_json(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &["release", "arch", "source"])?;
        Ok(Self {
            release: fields.line("release")?.ok_or_else(|| FieldError::missing("release"))?,
            arch: fields.line("arch")?,
            source: fields.line("source")?,
        })
    }
}
