//! How an operator says which disk to install to.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;
use utoipa::ToSchema;

use super::DiskSize;
use crate::{FieldError, fields::Fields};

const KEYS: [&str; 8] =
    ["serial", "wwn", "model", "path", "min_size", "max_size", "rotational", "smallest"];

/// A disk must match every hint. With none, the machine must have just one fixed disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct DiskHints {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial: Option<String>,
    /// With or without `0x`, `naa.` or `eui.`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wwn: Option<String>,
    /// The model's name or a part of it, in any case.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// A name in `/dev/disk/by-path`, or one such as `/dev/sda`, which may change between boots.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// Such as `100GB` or `1.5TiB`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub min_size: Option<DiskSize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub max_size: Option<DiskSize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rotational: Option<bool>,
    /// Of the disks that match, take the smallest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smallest: Option<bool>,
}

impl DiskHints {
    /// Unlike `Deserialize`, this gives an error that knows its field.
    pub fn from_json(value: &Value) -> Result<Self, FieldError> {
        let fields = Fields::of(value, &KEYS)?;
        let flag = |key| fields.get(key).map(|_| fields.flag(key)).transpose();
        let hints = Self {
            serial: fields.line("serial")?,
            wwn: fields.line("wwn")?,
            model: fields.line("model")?,
            path: fields.line("path")?,
            min_size: size(&fields, "min_size")?,
            max_size: size(&fields, "max_size")?,
            rotational: flag("rotational")?,
            smallest: flag("smallest")?,
        };
        if let (Some(min), Some(max)) = (&hints.min_size, &hints.max_size)
            && min.bytes() > max.bytes()
        {
            return Err(FieldError::new("max_size", format!("{max} is less than min_size, {min}")));
        }
        Ok(hints)
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

fn size(fields: &Fields, key: &str) -> Result<Option<DiskSize>, FieldError> {
    let Some(text) = fields.line(key)? else { return Ok(None) };
    text.parse().map(Some).map_err(|error| FieldError::new(key, error))
}

impl<'de> Deserialize<'de> for DiskHints {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(&Value::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// As JSON, which a manifest takes too.
impl fmt::Display for DiskHints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn hints_read_back_as_they_were_typed() {
        let all = json!({
            "serial": "S3Z9", "wwn": "0x5002", "model": "EVO", "path": "/dev/sda",
            "min_size": "100 gb", "max_size": "1.50TiB", "rotational": false, "smallest": false,
        });
        for typed in [all, json!({})] {
            let hints: DiskHints = serde_json::from_value(typed.clone()).unwrap();
            assert_eq!(serde_json::to_value(hints).unwrap(), typed);
        }
    }

    #[test]
    fn a_mistake_names_its_key() {
        for (typed, text) in [
            (json!({"seral": "x"}), "seral: unknown key; did you mean `serial`?"),
            (json!({"serial": " "}), "serial: expected one line"),
            (json!({"min_size": 100}), "min_size: \"100\" is not a size"),
            (json!({"min_size": "1TiB", "max_size": "1TB"}), "max_size: 1TB is less than"),
        ] {
            let error = serde_json::from_value::<DiskHints>(typed).unwrap_err().to_string();
            assert!(error.starts_with(text), "{error}");
        }
    }
}
