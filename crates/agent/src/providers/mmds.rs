//! Firecracker's microVM metadata service, or Firstlight's.

use jiff::civil::Date;
use serde_json::Value;

use super::{Provider, aws, documents, mmds_text};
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
        let body = self.0.probe_text_form("/")?.ok_or_else(empty)?;
        if let Ok(store) = documents::json_object(&body) {
            if store.is_empty() {
                return Err(empty());
            }
            return Ok(Source { private_metadata: Some(body), ..read_store(&store) });
        }

        // With `imds_compat` there is no JSON, only EC2's text.
        if let Some(store) = mmds_text::read_store(&self.0, &body)? {
            let source = read_store(&store);
            let metadata = Value::Object(store).to_string().into_bytes();
            return Ok(Source { private_metadata: Some(metadata), ..source });
        }
        match aws::probe_tree(&self.0, NAME) {
            Err(Miss::Absent(_)) => Err(empty()),
            outcome => outcome,
        }
    }

    fn wait_for_change(&self, seen: Option<&str>) -> Result<Option<String>, Miss> {
        self.0.wait_for_change("/?", seen)
    }
}

/// The store is any JSON. By custom it is laid out like EC2's paths or a NoCloud seed, and
/// Equinix's or cloud-init's names at the top work too.
fn read_store(store: &documents::Object) -> Source {
    let mut source = Source::new(NAME);
    documents::read_nocloud_fields(store, &mut source);
    let top_keys = source.authorized_keys.take();
    documents::read_equinix_fields(store, &mut source);
    source.authorized_keys = source.authorized_keys.or(top_keys);

    let version = newest_version(store).unwrap_or(store);
    match version.get("meta-data") {
        Some(tree @ Value::Object(fields)) => {
            documents::read_nocloud_fields(fields, &mut source);
            source.set("hostname", documents::text_of(fields, &["hostname"]));
            for (path, file) in aws::VALUES {
                source.set(file, tree.pointer(&format!("/{path}")).and_then(Value::as_str));
            }
        }
        Some(Value::String(seed)) => {
            if let Err(error) = documents::read_nocloud(seed.as_bytes(), &mut source) {
                source.notes.push(format!("meta-data gives no hostname or keys: {error}"));
            }
        }
        _ => {}
    }

    let userdata = version.get("user-data").filter(|value| !value.is_null());
    source.userdata = match userdata.or(documents::member(store, &["userdata", "user-data"])) {
        Some(Value::String(text)) => Some(text.clone().into()),
        other => other.map(|value| value.to_string().into()),
    };
    source
}

/// `latest`, or else a dated version such as `2009-04-04`, which is all that cloud-init asks for.
fn newest_version(store: &documents::Object) -> Option<&documents::Object> {
    let dated = || store.keys().filter(|name| name.parse::<Date>().is_ok()).max();
    store.get("latest").or_else(|| store.get(dated()?))?.as_object()
}
