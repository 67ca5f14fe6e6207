//! Metadata documents that more than one provider reads.

use std::borrow::Cow;

use firstlight_model::{json, text};
use serde_json::{Map, Value};

use crate::source::Source;

pub type Object = Map<String, Value>;

/// The fields in which cloud-init's metadata may hold SSH keys.
pub const KEY_FIELDS: [&str; 4] =
    ["public-keys-data", "public_keys_data", "public-keys", "public_keys"];

pub fn json_object(bytes: &[u8]) -> anyhow::Result<Object> {
    as_object(serde_json::from_str(&decode(bytes)?)?)
}

pub fn yaml(bytes: &[u8]) -> anyhow::Result<Value> {
    Ok(firstlight_manifest::parse_yaml(&decode(bytes)?)?)
}

fn decode(bytes: &[u8]) -> anyhow::Result<Cow<'_, str>> {
    text::decode(bytes).map_err(|error| anyhow::anyhow!("line {}: {error}", error.line))
}

fn as_object(value: Value) -> anyhow::Result<Object> {
    match value {
        Value::Object(object) => Ok(object),
        Value::Null => Ok(Object::new()),
        _ => anyhow::bail!("expected a map of names to values"),
    }
}

/// The first of `names` that has a value.
pub fn member<'a>(object: &'a Object, names: &[&str]) -> Option<&'a Value> {
    names.iter().find_map(|name| json::member_ignoring_case(object, name))
}

pub fn text_of(object: &Object, names: &[&str]) -> Option<String> {
    let value = |name| member(object, &[name]).and_then(json::scalar_text);
    names.iter().copied().filter_map(value).find(|text| !text.is_empty())
}

/// Keys come as one string, a list, or a map from each key's name, nested at will.
pub fn keys_of(object: &Object, names: &[&str]) -> Vec<String> {
    fn strings(value: &Value) -> Vec<String> {
        match value {
            Value::String(text) => vec![text.clone()],
            Value::Array(items) => items.iter().flat_map(strings).collect(),
            Value::Object(members) => members.values().flat_map(strings).collect(),
            _ => Vec::new(),
        }
    }
    member(object, names).map(strings).unwrap_or_default()
}

/// cloud-init's metadata in YAML or JSON, as NoCloud's `meta-data` and VMware's guestinfo hold it.
pub fn read_nocloud(bytes: &[u8], source: &mut Source) -> anyhow::Result<()> {
    read_nocloud_fields(&as_object(yaml(bytes)?)?, source);
    Ok(())
}

/// The spellings, and their order, are those of cloud-init's VMware data source:
/// <https://github.com/canonical/cloud-init/blob/main/cloudinit/sources/DataSourceVMware.py>
pub fn read_nocloud_fields(document: &Object, source: &mut Source) {
    source.set("hostname", text_of(document, &["local-hostname", "hostname", "local_hostname"]));
    source.set("instance_id", text_of(document, &["instance-id"]));
    if member(document, &KEY_FIELDS).is_some() {
        source.set_keys(keys_of(document, &KEY_FIELDS));
    }
}

/// OpenStack's `meta_data.json`.
pub fn read_openstack(bytes: &[u8], source: &mut Source) -> anyhow::Result<()> {
    let document = json_object(bytes)?;
    source.set("hostname", text_of(&document, &["hostname"]));
    source.set("instance_id", text_of(&document, &["uuid"]));
    source.set("availability_zone", text_of(&document, &["availability_zone"]));
    source.set_keys(keys_of(&document, &["public_keys"]));
    Ok(())
}

/// A document with Equinix's field names, as the files that `aws` would write.
pub fn read_equinix_fields(document: &Object, source: &mut Source) {
    source.set("hostname", text_of(document, &["hostname"]));
    source.set("local_hostname", text_of(document, &["hostname"]));
    source.set("instance_id", text_of(document, &["id"]));
    source.set("instance_type", text_of(document, &["plan"]));
    source.set("availability_zone", text_of(document, &["facility"]));
    source.set_keys(keys_of(document, &["ssh_keys"]));

    let addresses =
        member(document, &["network"]).and_then(|network| network["addresses"].as_array());
    for (file, is_public) in [("public_ipv4", true), ("local_ipv4", false)] {
        let address = addresses
            .into_iter()
            .flatten()
            .filter(|entry| entry["public"].as_bool().unwrap_or(false) == is_public)
            .filter_map(|entry| entry["address"].as_str())
            .find(|address| address.parse::<std::net::Ipv4Addr>().is_ok());
        source.set(file, address);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn nocloud_keys_may_be_text_a_list_or_a_map() {
        for keys in ["|\n  k 1\n  k 2\n", "[k 1, k 2, k 1]", "{a: k 1, b: [k 2]}"] {
            let mut source = Source::default();
            let document = format!("\u{feff}instance-id: 0010\r\npublic-keys: {keys}");
            read_nocloud(document.as_bytes(), &mut source).unwrap();
            assert_eq!(source.authorized_keys.unwrap(), b"k 1\nk 2\n");
            assert_eq!(source.files["instance_id"], b"0010");
        }
    }

    proptest! {
        #[test]
        fn deep_documents_are_errors(depth in 200..100_000usize) {
            let document = format!("{{\"a\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
            prop_assert!(read_nocloud(document.as_bytes(), &mut Source::default()).is_err());
            prop_assert!(read_openstack(document.as_bytes(), &mut Source::default()).is_err());
        }
    }
}
