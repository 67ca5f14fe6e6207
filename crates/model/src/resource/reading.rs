//! Reads a type with serde, and words its errors as the rest of a manifest's are.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::FieldError;

pub(crate) fn from_value<T: DeserializeOwned>(value: &Value) -> Result<T, FieldError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let path = if path == "." { "" } else { &path };
        reworded(path, &error.inner().to_string())
    })
}

/// serde's errors are text. The tests of each kind pin the wordings that are taken apart here.
fn reworded(path: &str, message: &str) -> FieldError {
    let mut quoted = message.split('`').skip(1).step_by(2);
    if message.starts_with("missing field") {
        let error = FieldError::missing(quoted.next().unwrap_or_default());
        return if path.is_empty() { error } else { error.within(path) };
    }
    if message.starts_with("unknown field") {
        let key = quoted.next().unwrap_or_default();
        let known: Vec<_> = quoted.collect();
        return FieldError { field: path.to_owned(), ..FieldError::unknown_key(key, &known) };
    }
    // Its own wording repeats the value, which may be a secret, and names a type of ours.
    match message.rsplit_once(", expected ") {
        Some((_, "a sequence")) => FieldError::new(path, "expected a list"),
        Some((_, wanted)) if wanted == "a map" || wanted.starts_with("struct ") => {
            FieldError::new(path, "expected a mapping")
        }
        _ => FieldError::new(path, message),
    }
}
