//! Google Compute Engine's metadata: one JSON value, read by path as text or as JSON.

mod values;

use std::time::Duration;

use firstlight_model::{Record, json::scalar_text};
use serde_json::Value;

use crate::{
    Page,
    facts::{Facts, fingerprint},
};

/// google-auth 2.16 decodes a reply only if its type is exactly this, with no charset.
const JSON: &str = "application/json";
/// The directory whose keys are the user's, and so keep their spelling in JSON.
const ATTRIBUTES: &str = "attributes";

/// The part of a [`Query`] that decides how a value is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Format {
    recursive: bool,
    as_json: Option<bool>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Query {
    format: Format,
    pub wait_for_change: bool,
    pub last_etag: Option<String>,
    pub timeout: Option<Duration>,
}

#[derive(Debug, thiserror::Error)]
#[error("the parameter {name} must be {expected}")]
pub struct QueryError {
    name: String,
    expected: &'static str,
}

impl Query {
    pub fn parse(query: &str) -> Result<Self, QueryError> {
        let mut parsed = Self::default();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            let refuse = |expected| QueryError { name: name.to_string(), expected };
            // cloud-init writes `True`.
            let flag = || value.to_ascii_lowercase().parse().map_err(|_| refuse("true or false"));
            match (name.as_ref(), value.as_ref()) {
                ("recursive", _) => parsed.format.recursive = flag()?,
                ("wait_for_change", _) => parsed.wait_for_change = flag()?,
                ("alt", "json" | "text") => parsed.format.as_json = Some(value == "json"),
                ("alt", _) => return Err(refuse("json or text")),
                ("last_etag", "") => {}
                ("last_etag", etag) => parsed.last_etag = Some(etag.trim_matches('"').to_owned()),
                ("timeout_sec", seconds) => {
                    let seconds: u32 = seconds.parse().map_err(|_| refuse("a whole number"))?;
                    parsed.timeout = Some(Duration::from_secs(seconds.into()));
                }
                _ => {}
            }
        }
        Ok(parsed)
    }

    /// How the value is to be written.
    pub fn format(&self) -> Format {
        self.format
    }
}

#[derive(Clone)]
pub struct Answer {
    pub page: Page,
    /// Changes when anything at or below the path does, whatever the format.
    pub etag: String,
}

/// One record's whole metadata, from which any number of reads can be answered.
pub struct View {
    root: Value,
}

/// Answers one read. `path` is what follows `/computeMetadata/v1`.
pub fn answer(record: &Record, path: &str, query: &Query) -> Option<Answer> {
    View::of(record).answer(path, query.format)
}

impl View {
    /// Takes time in proportion to the record's size.
    pub fn of(record: &Record) -> Self {
        Self { root: values::root(&Facts::of(record)) }
    }

    /// Whether [`Self::answer`] has an answer for `path`. This is quick, however large the record.
    pub fn contains(&self, path: &str) -> bool {
        self.find(path).is_some()
    }

    /// Takes time in proportion to the size of what is at and below `path`.
    pub fn answer(&self, path: &str, format: Format) -> Option<Answer> {
        let (name, value) = self.find(path)?;
        let page = match (children(value), format.recursive, format.as_json) {
            (Some(_), true, None | Some(true)) => json_page(&camel_cased(name, value)),
            (Some(_), true, Some(false)) => Page::text(flattened("", value)),
            (Some(children), false, as_json) => {
                let slash = |value| if is_directory(value) { "/" } else { "" };
                let names = children.iter().map(|(name, value)| format!("{name}{}", slash(value)));
                if as_json == Some(true) {
                    json_page(&names.collect())
                } else {
                    Page::text(names.map(|name| name + "\n").collect::<String>())
                }
            }
            (None, _, as_json) if as_json.unwrap_or(value.is_array()) => json_page(value),
            (None, ..) => Page::text(scalar_text(value).unwrap_or_else(|| flattened("", value))),
        };
        Some(Answer { page, etag: hex_fingerprint(value.to_string().as_bytes()) })
    }

    /// About how many bytes this holds.
    pub fn heap_size(&self) -> usize {
        heap_size(&self.root)
    }

    /// The value at `path`, with the last segment's name.
    fn find<'a>(&self, path: &'a str) -> Option<(&'a str, &Value)> {
        let mut segments = path.split('/').filter(|segment| !segment.is_empty());
        segments.try_fold(("", &self.root), |(_, parent), name| Some((name, child(parent, name)?)))
    }
}

fn json_page(value: &Value) -> Page {
    Page { content_type: JSON, body: value.to_string().into() }
}

fn heap_size(value: &Value) -> usize {
    /// A map's node, with room for its unused slots.
    const PER_MEMBER: usize = 128;
    match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(|item| size_of::<Value>() + heap_size(item)).sum(),
        Value::Object(members) => {
            members.iter().map(|(key, member)| PER_MEMBER + key.len() + heap_size(member)).sum()
        }
        _ => 0,
    }
}

fn child<'a>(parent: &'a Value, name: &str) -> Option<&'a Value> {
    if !parent.is_array() {
        return parent.get(name);
    }
    let position: usize = name.parse().ok()?;
    // `+0` and `00` parse too, but are not names that a listing gives.
    if !is_directory(parent) || position.to_string() != name {
        return None;
    }
    parent.get(position)
}

/// A list of scalars, such as the tags, is one value.
fn is_directory(value: &Value) -> bool {
    value.is_object() || value[0].is_object()
}

fn children(value: &Value) -> Option<Vec<(String, &Value)>> {
    let members = value.as_object().into_iter().flatten().map(|(key, value)| (key.clone(), value));
    let items = value.as_array().into_iter().flatten().enumerate();
    let all = members.chain(items.map(|(position, value)| (position.to_string(), value)));
    is_directory(value).then(|| all.collect())
}

/// One line for each scalar, after its path.
fn flattened(path: &str, value: &Value) -> String {
    let separator = |separator| if path.is_empty() { "" } else { separator };
    match (children(value), value) {
        (Some(children), _) => (children.iter())
            .map(|(name, child)| flattened(&format!("{path}{}{name}", separator("/")), child))
            .collect(),
        (None, Value::Array(items)) => items.iter().map(|item| flattened(path, item)).collect(),
        (None, _) => {
            format!("{path}{}{}\n", separator(" "), scalar_text(value).unwrap_or_default())
        }
    }
}

/// Paths say `machine-type`, and JSON says `machineType`.
fn camel_cased(name: &str, value: &Value) -> Value {
    let camel = |key: &str| {
        let mut words = key.split('-');
        let first = words.next().unwrap_or_default().to_owned();
        words.fold(first, |key, word| key + &word[..1].to_ascii_uppercase() + &word[1..])
    };
    match value {
        Value::Object(members) if name != ATTRIBUTES => {
            members.iter().map(|(key, member)| (camel(key), camel_cased(key, member))).collect()
        }
        Value::Array(items) => items.iter().map(|item| camel_cased("", item)).collect(),
        other => other.clone(),
    }
}

fn hex_fingerprint(bytes: &[u8]) -> String {
    format!("{:016x}", fingerprint(bytes))
}
