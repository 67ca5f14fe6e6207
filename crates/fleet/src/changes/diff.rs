//! Compares two records field by field, and shows no secret.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

/// A key whose name holds one of these is taken to hold a secret.
const SECRET_WORDS: [&str; 8] =
    ["pass", "secret", "token", "credential", "private_key", "api_key", "apikey", "psk"];
/// These are ours, and hold none.
const OPEN_FIELDS: [&str; 1] = ["require_token"];
const HIDDEN: &str = "(hidden)";

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct FieldChange {
    /// Such as `metadata.hostname`.
    pub field: String,
    /// `added`, `changed` or `removed`.
    pub change: &'static str,
    /// Left out for a secret, such as userdata.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before: Option<Value>,
    /// Likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<Value>,
}

impl FieldChange {
    pub fn is_loss(&self) -> bool {
        self.change == "removed"
    }
}

/// `documents` are the paths that hold secrets whatever their names, as in `files.*.template`.
pub(super) fn diff(before: &Value, after: &Value, documents: &[&str]) -> Vec<FieldChange> {
    let mut comparison = Comparison { documents, path: Vec::new(), changes: Vec::new() };
    comparison.compare(Some(before), Some(after));
    comparison.changes
}

struct Comparison<'a> {
    documents: &'a [&'a str],
    path: Vec<&'a str>,
    changes: Vec<FieldChange>,
}

impl<'a> Comparison<'a> {
    fn compare(&mut self, before: Option<&'a Value>, after: Option<&'a Value>) {
        // A form has `macs: []` whether or not an instance names any.
        let is_given =
            |value: &&Value| self.path.len() != 1 || value.as_array() != Some(&Vec::new());
        let (before, after) = (before.filter(is_given), after.filter(is_given));
        if before == after {
            return;
        }
        let mappings = before.into_iter().chain(after).map(Value::as_object);
        let keys: Option<BTreeSet<&String>> = mappings
            .collect::<Option<Vec<_>>>()
            .map(|all| all.into_iter().flat_map(|it| it.keys()).collect());
        match keys.filter(|keys| !keys.is_empty()) {
            Some(keys) => {
                for key in keys {
                    self.path.push(key);
                    self.compare(
                        before.and_then(|it| it.get(key)),
                        after.and_then(|it| it.get(key)),
                    );
                    self.path.pop();
                }
            }
            None => self.note(before, after),
        }
    }

    fn note(&mut self, before: Option<&Value>, after: Option<&Value>) {
        let change = match (before, after) {
            (None, _) => "added",
            (_, None) => "removed",
            _ => "changed",
        };
        let field = self.path.join(".");
        let is_secret = self.documents.iter().any(|pattern| self.is_at(pattern))
            || (self.path.iter().any(|key| is_secret_key(key)) && !OPEN_FIELDS.contains(&&*field));
        let [before, after] = [before, after].map(|value| value.filter(|_| !is_secret).map(shown));
        self.changes.push(FieldChange { field, change, before, after });
    }

    fn is_at(&self, pattern: &str) -> bool {
        let keys = self.path.iter().map(|key| key.trim_end_matches("_base64"));
        pattern.split('.').count() == self.path.len()
            && pattern.split('.').zip(keys).all(|(wanted, key)| wanted == "*" || wanted == key)
    }
}

fn is_secret_key(key: &str) -> bool {
    let key = key.to_ascii_lowercase().replace('-', "_");
    key == "iam" || key == "key" || SECRET_WORDS.iter().any(|word| key.contains(word))
}

/// The value, without the secrets inside it.
fn shown(value: &Value) -> Value {
    let member = |(key, value): (&String, &Value)| {
        (key.clone(), if is_secret_key(key) { HIDDEN.into() } else { shown(value) })
    };
    match value {
        Value::Array(items) => items.iter().map(shown).collect(),
        Value::Object(members) => members.iter().map(member).collect(),
        Value::String(text) if text.contains("PRIVATE KEY") => HIDDEN.into(),
        Value::String(text) => text.split(' ').map(shown_word).collect::<Vec<_>>().join(" ").into(),
        other => other.clone(),
    }
}

/// Hides the password and the query of a URL, and the value of a kernel argument like `password=`.
fn shown_word(word: &str) -> String {
    if let Some((key, _)) = word.split_once('=').filter(|(key, _)| is_secret_key(key)) {
        return format!("{}={HIDDEN}", without_url_password(key));
    }
    match word.split_once('?').filter(|(url, _)| url.contains("://")) {
        Some((url, _)) => format!("{}?{HIDDEN}", without_url_password(url)),
        None => without_url_password(word),
    }
}

fn without_url_password(word: &str) -> String {
    let Some((scheme, rest)) = word.split_once("://") else { return word.to_owned() };
    let authority = rest.split('/').next().unwrap_or_default();
    match authority.rfind('@') {
        Some(at) => format!("{scheme}://{HIDDEN}{}", &rest[at..]),
        None => word.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_field_is_compared_by_itself() {
        let before = json!({"macs": [], "metadata": {"a": 1, "b": {"c": 2}, "same": 0}, "boot": {"once": true}});
        let after = json!({"macs": ["m"], "metadata": {"a": [1], "b": {}, "same": 0}, "match": {}});
        assert_eq!(
            json!(diff(&before, &after, &[])),
            json!([
                {"field": "boot.once", "change": "removed", "before": true},
                {"field": "macs", "change": "added", "after": ["m"]},
                {"field": "match", "change": "added", "after": {}},
                {"field": "metadata.a", "change": "changed", "before": 1, "after": [1]},
                {"field": "metadata.b.c", "change": "removed", "before": 2},
            ])
        );
    }

    #[test]
    fn no_secret_is_shown() {
        let record = |secret: &str| {
            json!({
                "userdata": secret, "vendordata_base64": secret, "files": {"a.b": {"template": secret}},
                "kernel": format!("https://ops:{secret}@h/k"), "initrd": [format!("http://h/i?sig={secret}")],
                "cmdline": format!("a=b rootPassword={secret} url=http://{secret}@h/"),
                "metadata": {
                    "iam": {"role": secret}, "DB-Password": secret, "users": [{"passwd": secret}],
                    "pem": format!("-----BEGIN PRIVATE KEY-----\n{secret}"),
                },
            })
        };
        let documents = ["userdata", "vendordata", "files.*.template"];
        let changes = diff(&record("hunter1"), &record("hunter2"), &documents);
        assert_eq!(changes.len(), 10);
        assert!(!json!(changes).to_string().contains("hunter"), "{changes:?}");
    }
}
