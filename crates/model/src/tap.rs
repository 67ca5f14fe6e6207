//! The interface on a hypervisor by which a virtual machine is known.

use std::fmt;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{FieldError, fields::Fields, network::MAX_INTERFACE_NAME};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Tap {
    /// The `--node` of the server on that hypervisor, in lower case.
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 253)]
    pub node: String,
    /// The interface.
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 15)]
    pub name: String,
}

impl Tap {
    pub(crate) fn from_json(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &["node", "name"])?;
        let required = |key| fields.name(key)?.ok_or_else(|| FieldError::missing(key));
        let (node, name) = (required("node")?.to_ascii_lowercase(), required("name")?);
        if name.len() > MAX_INTERFACE_NAME {
            let problem =
                format!("an interface's name has at most {MAX_INTERFACE_NAME} characters");
            return Err(FieldError::new("name", problem));
        }
        Ok(Self { node, name })
    }
}

impl fmt::Display for Tap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.node)
    }
}
