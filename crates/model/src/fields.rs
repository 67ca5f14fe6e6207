//! Reads the fields of one mapping, with errors that name them.

use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::{Map, Value};

use crate::{FieldError, Key};

/// As long as a DNS name, which is what most people will use.
const MAX_NAME_LENGTH: usize = 253;

pub(crate) struct Fields<'a>(pub &'a Map<String, Value>);

impl<'a> Fields<'a> {
    /// Refuses any key that is not `known`.
    pub fn of(value: &'a Value, known: &[&str]) -> Result<Self, FieldError> {
        let fields = value.as_object().ok_or_else(|| expected("", "a mapping", value))?;
        match fields.keys().find(|key| !known.contains(&key.as_str())) {
            Some(key) => Err(FieldError::unknown_key(key, known)),
            None => Ok(Self(fields)),
        }
    }

    /// Null counts as absent.
    pub fn get(&self, key: &str) -> Option<&'a Value> {
        self.0.get(key).filter(|value| !value.is_null())
    }

    pub fn text(&self, key: &str) -> Result<Option<String>, FieldError> {
        self.get(key).map(|value| text(key, value)).transpose()
    }

    pub fn line(&self, key: &str) -> Result<Option<String>, FieldError> {
        self.get(key).map(|value| line(key, value)).transpose()
    }

    pub fn name(&self, key: &str) -> Result<Option<String>, FieldError> {
        self.get(key).map(|value| name(key, value)).transpose()
    }

    pub fn flag(&self, key: &str) -> Result<bool, FieldError> {
        self.get(key).map_or(Ok(false), |value| flag(key, value))
    }

    pub fn nested<T>(
        &self,
        key: &str,
        read: fn(&Value) -> Result<T, FieldError>,
    ) -> Result<Option<T>, FieldError> {
        self.get(key).map(|value| read(value).map_err(|error| error.within(key))).transpose()
    }
}

/// Text that is safe in a URL, a file name and a script.
pub(crate) fn name(field: &str, value: &Value) -> Result<String, FieldError> {
    let name = text(field, value)?;
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    let problem = if name.len() > MAX_NAME_LENGTH {
        format!("a name has at most {MAX_NAME_LENGTH} characters")
    } else if !name.starts_with(|c: char| c.is_ascii_alphanumeric()) || !name.chars().all(allowed) {
        format!("{name:?} must start with a letter or digit, and hold only those and . _ -")
    } else if matches!(Key::from(name.as_str()), Key::Id(_)) {
        format!("{name:?} reads as a UUID, which only an `id` may")
    } else {
        return Ok(name);
    };
    Err(FieldError::new(field, problem))
}

/// Also takes YAML 1.1's words, which our reader leaves as text since `no` may be a name.
fn flag(field: &str, value: &Value) -> Result<bool, FieldError> {
    match value.as_str().map(str::to_ascii_lowercase).as_deref() {
        Some("true" | "yes" | "on") => Ok(true),
        Some("false" | "no" | "off") => Ok(false),
        _ => value.as_bool().ok_or_else(|| expected(field, "true or false", value)),
    }
}

pub(crate) fn document(field: &str, value: &Value) -> Result<String, FieldError> {
    let text = value.as_str().map(str::to_owned);
    text.ok_or_else(|| expected(field, "text (in YAML, start it with `|`)", value))
}

/// Numbers count as text, since YAML reads `name: 101` and `release: 24.04` as numbers.
pub(crate) fn text(field: &str, value: &Value) -> Result<String, FieldError> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number.to_string()),
        other => Err(expected(field, "text (in YAML, put it in quotes)", other)),
    }
}

pub(crate) fn line(field: &str, value: &Value) -> Result<String, FieldError> {
    let line = text(field, value)?.trim().to_owned();
    if line.is_empty() || line.contains(char::is_control) {
        return Err(FieldError::new(field, "expected one line of text"));
    }
    Ok(line)
}

pub(crate) fn expected(field: &str, wanted: &str, found: &Value) -> FieldError {
    let found = match found {
        Value::Null => "nothing",
        Value::Bool(_) => "a boolean",
        Value::Number(_) => "a number",
        Value::String(_) => "text",
        Value::Array(_) => "a list",
        Value::Object(_) => "a mapping",
    };
    FieldError::new(field, format!("expected {wanted}, found {found}"))
}

/// Lets serde read a field by one of the rules above. serde adds the field's name.
pub(crate) fn with<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    read: impl FnOnce(&str, &Value) -> Result<T, FieldError>,
) -> Result<T, D::Error> {
    read("", &Value::deserialize(deserializer)?).map_err(D::Error::custom)
}

/// Like [`with`], where null counts as absent.
fn optional<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    read: impl FnOnce(&str, &Value) -> Result<T, FieldError>,
) -> Result<Option<T>, D::Error> {
    with(deserializer, |field, value| (!value.is_null()).then(|| read(field, value)).transpose())
}

pub(crate) fn required_name<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    with(input, name)
}

pub(crate) fn optional_line<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<String>, D::Error> {
    optional(input, line)
}

pub(crate) fn any_flag<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    with(input, flag)
}

/// A name that is repeated counts where it stands first.
pub(crate) fn names<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let read = |field: &str, value: &Value| {
        let items = value.as_array().ok_or_else(|| expected(field, "a list", value))?;
        let mut names =
            items.iter().map(|item| name(field, item)).collect::<Result<Vec<_>, _>>()?;
        let mut seen = std::collections::HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        Ok(names)
    };
    optional(input, read).map(Option::unwrap_or_default)
}

/// For `#[serde(with)]`: a document that is given as text.
pub(crate) mod as_text {
    use bytes::Bytes;
    use serde::{Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(bytes: &Option<Bytes>, out: S) -> Result<S::Ok, S::Error> {
        bytes.as_deref().map(String::from_utf8_lossy).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Bytes>, D::Error> {
        Ok(super::optional(input, super::document)?.map(Bytes::from))
    }
}

/// For `#[serde(with)]`: a document that is given in base64.
pub(crate) mod as_base64 {
    use base64::{Engine, prelude::BASE64_STANDARD};
    use bytes::Bytes;
    use serde::{Deserializer, Serialize, Serializer};

    use crate::{FieldError, decode_base64};

    pub fn serialize<S: Serializer>(bytes: &Option<Bytes>, out: S) -> Result<S::Ok, S::Error> {
        bytes.as_ref().map(|bytes| BASE64_STANDARD.encode(bytes)).serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Bytes>, D::Error> {
        super::optional(input, |field, value| {
            let bytes = decode_base64(&super::text(field, value)?).map(Bytes::from);
            bytes.ok_or_else(|| FieldError::new(field, "not valid base64"))
        })
    }
}
