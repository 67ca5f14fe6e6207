//! Metadata that was meant for a field which guests read, and misses it.

use firstlight_model::{FieldError, json::scalar_list};
use serde_json::{Map, Value};

use super::{network, squeezed, ssh_key};

/// Keys of an instance that one more level of indentation puts into its metadata.
const INSTANCE_KEYS: [&str; 17] = [
    "addresses",
    "macs",
    "tap",
    "boot",
    "require_token",
    "network_config",
    "network_data",
    "userdata",
    "userdata_base64",
    "userdata_file",
    "vendordata",
    "vendordata_base64",
    "vendordata_file",
    "userdata_template",
    "userdata_template_file",
    "vendordata_template",
    "vendordata_template_file",
];

/// Fields that guests are served, each with what other tools call it, as `squeezed` spells that.
const FIELDS: [(&str, &[&str]); 9] = [
    ("hostname", &["localhostname"]),
    ("ssh_keys", &["sshkey", "sshauthorizedkeys", "authorizedkeys", "publickeys", "sshpublickeys"]),
    ("ssh_user", &[]),
    ("tags", &[]),
    ("facility", &[]),
    ("availability_zone", &[]),
    ("customdata", &[]),
    ("network", &[]),
    ("private_subnets", &[]),
];

pub(super) fn check(instance: &Value) -> Vec<FieldError> {
    let metadata = match &instance["metadata"] {
        Value::Null => return Vec::new(),
        Value::Object(members) => members,
        other => {
            let problem = match other {
                Value::String(_) => "is text, so it has no fields; put a space after each colon",
                Value::Array(_) => "is a list, so it has no fields; leave out the dashes",
                _ => "is not a mapping, so it has no fields",
            };
            return vec![FieldError::new("metadata", problem)];
        }
    };
    let mut warnings = Vec::new();
    for (key, value) in metadata {
        let problem = key_flaw(key, value, metadata, instance).or_else(|| value_flaw(key, value));
        warnings.extend(problem.map(|problem| FieldError::new(key, problem)));
    }
    warnings.extend(network::check_description(&instance["metadata"]["network"]));
    warnings.into_iter().map(|warning| warning.within("metadata")).collect()
}

fn key_flaw(
    key: &str,
    value: &Value,
    metadata: &Map<String, Value>,
    instance: &Value,
) -> Option<String> {
    let is_own_word = matches!(key, "boot" | "tap") && !value.is_object();
    if INSTANCE_KEYS.contains(&key) && instance.get(key).is_none() && !is_own_word {
        return Some("has no effect inside `metadata`; indent it as `metadata` itself is".into());
    }
    if ["runcmd", "bootcmd", "write_files"].contains(&key) {
        return Some("cloud-init reads this from `userdata`, not from `metadata`".into());
    }
    if value.is_null() && key.contains([':', '=']) {
        return Some("is a key with no value; write `key: value`, with the space".into());
    }
    let spelling = squeezed(key);
    let is_meant = |(field, other_names): &&(&str, &[&str])| {
        if metadata.contains_key(*field) || spelling.len() > field.len() + 16 {
            return false;
        }
        let field = squeezed(field);
        // A plural, or a short word, is one slip away from words that people do mean.
        let may_be_typo = field.len() >= 7 && !spelling.starts_with(&field);
        spelling == field
            || other_names.contains(&spelling.as_str())
            || may_be_typo && strsim::damerau_levenshtein(&spelling, &field) == 1
    };
    let (field, _) = FIELDS.iter().find(is_meant)?;
    Some(format!("guests do not look for this key; did you mean `{field}`?"))
}

fn value_flaw(key: &str, value: &Value) -> Option<String> {
    let is_nested = |value: &Value| value.is_object() || value.is_array();
    let problem = match (key, value) {
        ("id" | "hostname" | "ssh_user", _) if is_nested(value) => "is passed over: expected text",
        ("hostname", Value::String(name)) if name.trim().contains(char::is_whitespace) => {
            "has a space in it, which no host name may"
        }
        ("ssh_keys" | "tags", Value::Object(_)) => "is passed over: expected a list",
        ("ssh_keys" | "tags", Value::Array(items)) if items.iter().any(is_nested) => {
            "has an item that is not text, and is passed over; put one that holds `: ` in quotes"
        }
        ("tags", Value::String(tags)) if tags.contains(',') => "is one tag; write [a, b] for two",
        ("ssh_keys", _) => {
            let texts = scalar_list(value);
            texts.iter().flat_map(|text| text.split(['\r', '\n'])).find_map(ssh_key::flaw)?
        }
        ("customdata", Value::String(_) | Value::Array(_)) => "is passed over: expected a mapping",
        _ => return None,
    };
    Some(problem.into())
}
