//! How a refusal names the field at fault.

use std::fmt::Display;

/// A value that cannot be accepted. `field` is a path such as `instances[2].addresses[0]`, which
/// a manifest reader turns into a line number.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}{}{problem}", if field.is_empty() { "" } else { ": " })]
pub struct FieldError {
    pub field: String,
    pub problem: String,
    /// The value is well formed, but over a size limit.
    pub too_large: bool,
}

impl FieldError {
    pub fn new(field: impl Into<String>, problem: impl Display) -> Self {
        Self { field: field.into(), problem: problem.to_string(), too_large: false }
    }

    pub fn unknown_key(key: &str, known: &[&str]) -> Self {
        match closest(key, known.iter().copied()) {
            Some(meant) => Self::new(key, format!("unknown key; did you mean `{meant}`?")),
            None => Self::new(key, format!("unknown key; the keys are {}", known.join(", "))),
        }
    }

    pub fn missing(field: &str) -> Self {
        Self::new(field, "missing")
    }

    /// The same error, as seen from the mapping in which its own mapping is `parent`.
    #[must_use]
    pub fn within(mut self, parent: &str) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        self.field = format!("{parent}{dot}{}", self.field);
        self
    }

    /// The same error, as seen from the manifest that holds the instance.
    #[must_use]
    pub fn in_instance(self, position: usize) -> Self {
        self.within(&format!("instances[{position}]"))
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    const LEAST_SIMILARITY: f64 = 0.8;
    let word = word.to_lowercase();
    candidates
        .map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate))
        .filter(|(similarity, _)| *similarity >= LEAST_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
