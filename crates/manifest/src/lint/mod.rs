//! Warnings about valid instances that will not do what their author meant.
//!
//! Metadata and userdata may hold anything, so each rule asks for evidence of a slip. No message
//! quotes a document's value, since it may be a secret.

mod cloud_config;
mod json_userdata;
mod metadata;
mod network;
pub(crate) mod ssh_key;
mod userdata;

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
};

use bytes::Bytes;
use firstlight_model::{FieldError, Instance, Mac, decode_base64};
use serde_json::Value;

#[derive(Default)]
pub(crate) struct Linter {
    /// A fleet shares a few documents, so each is parsed once.
    flaws: HashMap<Bytes, Vec<String>>,
    checked_files: HashSet<PathBuf>,
}

impl Linter {
    /// `value` is the instance as it was written, and `attached` its documents that are files.
    pub fn check(
        &mut self,
        value: &Value,
        instance: &Instance,
        attached: &[(String, PathBuf)],
    ) -> Vec<FieldError> {
        let mut warnings = metadata::check(value);
        warnings.extend(network::check_config(&value["network_config"]));
        // A template's variable that was not set leaves these empty, and false is the risky side.
        for field in ["require_token", "boot.once"] {
            if field.split('.').try_fold(value, |parent, key| parent.get(key)) == Some(&Value::Null)
            {
                warnings.push(FieldError::new(field, "has no value, and so counts as false"));
            }
        }
        for mac in instance.macs.iter().filter(|mac| [Mac([0; 6]), Mac([0xff; 6])].contains(mac)) {
            warnings.push(FieldError::new("macs", format!("no machine has the MAC {mac}")));
        }
        for (key, bytes) in [("userdata", &instance.userdata), ("vendordata", &instance.vendordata)]
        {
            warnings
                .extend(bytes.iter().flat_map(|it| self.check_document(key, it, value, attached)));
        }
        warnings
    }

    /// For a resource, such as a group, that gives machines metadata or documents.
    pub fn check_shared(
        &mut self,
        value: &Value,
        attached: &[(String, PathBuf)],
    ) -> Vec<FieldError> {
        let mut warnings = metadata::check(value);
        if value["boot"].get("once") == Some(&Value::Null) {
            warnings.push(FieldError::new("boot.once", "has no value, and so counts as false"));
        }
        if value.get("match") == Some(&Value::Null) {
            let problem = "has no value, and so matches nobody; `match: {}` matches everyone";
            warnings.push(FieldError::new("match", problem));
        }
        for key in ["userdata", "vendordata"] {
            let encoded = value[format!("{key}_base64")].as_str().and_then(decode_base64);
            if let Some(bytes) = value[key].as_str().map(Vec::from).or(encoded) {
                warnings.extend(self.check_document(key, &bytes.into(), value, attached));
            }
        }
        warnings
    }

    fn check_document(
        &mut self,
        key: &str,
        bytes: &Bytes,
        record: &Value,
        attached: &[(String, PathBuf)],
    ) -> Vec<FieldError> {
        let mut warnings = Vec::new();
        let mut field = key.to_owned();
        if let Some((_, file)) = attached.iter().find(|(document, _)| *document == key) {
            if !self.checked_files.insert(file.clone()) {
                return warnings;
            }
            if bytes.is_empty() {
                warnings.push(FieldError::new(key, "the file is empty"));
            }
        } else if record[key].is_null() {
            field += "_base64";
        }
        let flaws = self.flaws.entry(bytes.clone()).or_insert_with(|| userdata::flaws(bytes));
        warnings.extend(flaws.iter().map(|flaw| FieldError::new(&field, flaw)));
        warnings
    }
}

/// In lower case and without punctuation, so that `sshKeys` and `ssh-keys` compare equal.
fn squeezed(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// The items of a list, with their positions. Anything else has none.
fn items(list: &Value) -> impl Iterator<Item = (usize, &Value)> {
    list.as_array().into_iter().flatten().enumerate()
}
