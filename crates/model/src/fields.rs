//! Reads the fields of one mapping, with errors that name them.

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

    /// Text that is safe in a URL, a file name and a script.
    pub fn name(&self, key: &str) -> Result<Option<String>, FieldError> {
        let Some(name) = self.text(key)? else { return Ok(None) };
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
        let problem = if name.len() > MAX_NAME_LENGTH {
            format!("a name has at most {MAX_NAME_LENGTH} characters")
        } else if !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !name.chars().all(allowed)
        {
            format!("{name:?} must start with a letter or digit, and hold only those and . _ -")
        } else if matches!(Key::from(name.as_str()), Key::Id(_)) {
            format!("{name:?} reads as a UUID, which only an `id` may")
        } else {
            return Ok(Some(name));
        };
        Err(FieldError::new(key, problem))
    }

    /// Also takes YAML 1.1's words, which our reader leaves as text since `no` may be a name.
    pub fn flag(&self, key: &str) -> Result<bool, FieldError> {
        let Some(value) = self.get(key) else { return Ok(false) };
        match value.as_str().map(str::to_ascii_lowercase).as_deref() {
            Some("true" | "yes" | "on") => Ok(true),
            Some("false" | "no" | "off") => Ok(false),
            _ => value.as_bool().ok_or_else(|| expected(key, "true or false", value)),
        }
    }

    pub fn nested<T>(
        &self,
        key: &str,
        read: fn(&Value) -> Result<T, FieldError>,
    ) -> Result<Option<T>, FieldError> {
        self.get(key).map(|value| read(value).map_err(|error| error.within(key))).transpose()
    }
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
