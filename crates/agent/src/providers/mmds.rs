//! Firecracker's microVM metadata service, or Firstlight's.

use serde_json::Value;

use super::{Provider, aws, documents};
use crate::{
    http::{Client, Tokens},
    source::{Miss, Source},
};

const NAME: &str = "MMDS";

pub struct Mmds(Client);

impl Mmds {
    pub fn new(client: Client) -> Self {
        Self(client.with_header("Accept", "application/json").with_tokens(Tokens::MMDS))
    }
}

impl Provider for Mmds {
    fn fetch(&self) -> Result<Source, Miss> {
        // A host may fill the store after the machine starts, and a restored snapshot's is empty.
        let empty = || Miss::Silent(format!("the store at {} is empty", self.0.base()));
        let body = self.0.probe("/")?;
        let Ok(document) = documents::json_object(&body) else {
            // With `imds_compat` there is no JSON, only EC2's text.
            let hostname = self.0.get(aws::HOSTNAME)?.ok_or_else(empty)?;
            return aws::read_tree(&self.0, NAME, hostname);
        };
        if document.is_empty() {
            return Err(empty());
        }
        Ok(Source { private_metadata: Some(body), ..read_store(&document) })
    }

    fn wait_for_change(&self, seen: Option<&str>) -> Result<Option<String>, Miss> {
        self.0.wait_for_change("/?", seen)
    }
}

/// The store is any JSON. By custom it is laid out like EC2's paths; Equinix's names work too.
fn read_store(document: &documents::Object) -> Source {
    let mut source = Source::new(NAME);
    documents::read_equinix_fields(document, &mut source);

    let latest = document.get("latest").unwrap_or(&Value::Null);
    let tree = &latest["meta-data"];
    if let Some(fields) = tree.as_object() {
        source.set("hostname", documents::text_of(fields, &["hostname", "local-hostname"]));
        for (path, file) in aws::VALUES {
            source.set(file, tree.pointer(&format!("/{path}")).and_then(Value::as_str));
        }
        if fields.contains_key("public-keys") {
            source.set_keys(documents::keys_of(fields, &["public-keys"]));
        }
    }

    let userdata = latest.get("user-data").filter(|value| !value.is_null());
    source.userdata = match userdata.or(documents::member(document, &["userdata", "user-data"])) {
        Some(Value::String(text)) => Some(text.clone().into()),
        other => other.map(|value| value.to_string().into()),
    };
    source
}
