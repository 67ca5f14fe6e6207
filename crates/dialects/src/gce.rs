//! Google Compute Engine's metadata: one JSON value, read by path as text or as JSON.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_model::{Record, json::scalar_text};
use serde_json::{Map, Value, json};

use crate::{Page, facts::Facts, tree::is_listable};

/// cloud-init gives this user's keys to the image's default user, and drops those of others.
const DEFAULT_SSH_USER: &str = "cloudinit";
const PROJECT: &str = "firstlight";
/// The directory whose keys are the user's, and so keep their spelling in JSON.
const ATTRIBUTES: &str = "attributes";

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Query {
    recursive: bool,
    as_json: Option<bool>,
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
                ("recursive", _) => parsed.recursive = flag()?,
                ("wait_for_change", _) => parsed.wait_for_change = flag()?,
                ("alt", "json" | "text") => parsed.as_json = Some(value == "json"),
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
}

pub struct Answer {
    pub page: Page,
    /// Changes when anything at or below the path does, whatever the format.
    pub etag: String,
}

/// `path` is what follows `/computeMetadata/v1`.
pub fn answer(record: &Record, path: &str, query: &Query) -> Option<Answer> {
    let root = root(&Facts::of(record));
    let mut segments = path.split('/').filter(|segment| !segment.is_empty());
    let (name, value) = segments.try_fold(("", &root), |(_, parent), name| {
        Some((name, children(parent)?.into_iter().find(|child| child.0 == name)?.1))
    })?;
    let page = match (children(value), query.recursive, query.as_json) {
        (Some(_), true, None | Some(true)) => Page::json(&camel_cased(name, value)),
        (Some(_), true, Some(false)) => Page::text(flattened("", value)),
        (Some(children), false, as_json) => {
            let slash = |value| if is_directory(value) { "/" } else { "" };
            let names = children.iter().map(|(name, value)| format!("{name}{}", slash(value)));
            if as_json == Some(true) {
                Page::json(&names.collect())
            } else {
                Page::text(names.map(|name| name + "\n").collect::<String>())
            }
        }
        (None, _, as_json) if as_json.unwrap_or(value.is_array()) => Page::json(value),
        (None, ..) => Page::text(scalar_text(value).unwrap_or_else(|| flattened("", value))),
    };
    Some(Answer { page, etag: fingerprint(value.to_string().as_bytes()) })
}

fn root(facts: &Facts<'_>) -> Value {
    let metadata = facts.instance.metadata.as_ref();
    let mut instance = json!({
        "attributes": attributes(facts),
        "hostname": facts.hostname,
        "id": facts.id,
        // Lets one watch on the root stand for the fields that only `/metadata` shows.
        "metadata-digest": fingerprint(metadata.map_or(&[], |text| text.bytes())),
        "name": facts.instance.name.as_ref().unwrap_or(&facts.hostname),
        "network-interfaces": interfaces(facts),
        "tags": facts.tags(),
        "zone": format!("projects/0/zones/{}", facts.zone()),
    });
    if let Some(kind) = facts.machine_type() {
        instance["machine-type"] = format!("projects/0/machineTypes/{kind}").into();
    }
    let project = json!({"attributes": {}, "numeric-project-id": 0, "project-id": PROJECT});
    json!({"instance": instance, "project": project})
}

fn attributes(facts: &Facts<'_>) -> Map<String, Value> {
    let custom = facts.customdata().filter(|(key, _)| is_listable(key));
    let mut attributes: Map<_, _> = custom.map(|(key, text)| (key, text.into())).collect();
    let user = facts.field(&["ssh_user"]).unwrap_or_else(|| DEFAULT_SSH_USER.to_owned());
    // cloud-init drops a whole key for one character of its comment that is not ASCII.
    let line = |key: &String| format!("{user}:{key}").replace(|c: char| !c.is_ascii(), "_");
    let keys: Vec<String> = facts.ssh_keys().iter().map(line).collect();
    if !keys.is_empty() {
        attributes.insert("ssh-keys".into(), keys.join("\n").into());
    }
    if let Some(userdata) = &facts.instance.userdata {
        attributes.remove("user-data-encoding");
        let text = String::from_utf8(userdata.to_vec()).unwrap_or_else(|_| {
            attributes.insert("user-data-encoding".into(), "base64".into());
            BASE64_STANDARD.encode(userdata)
        });
        attributes.insert("user-data".into(), text.into());
    }
    attributes
}

/// Addresses go on the first interface, which exists even if no MAC is known.
fn interfaces(facts: &Facts<'_>) -> Vec<Value> {
    let macs = facts.network.interfaces.iter().map(|interface| json!({"mac": interface.mac}));
    let mut interfaces: Vec<Value> = macs.collect();
    if interfaces.is_empty() {
        interfaces.push(json!({}));
    }
    let first = &mut interfaces[0];
    if let Some(ip) = facts.local_ipv4() {
        first["ip"] = json!(ip);
    }
    if let Some(ip) = facts.ipv6() {
        first["ipv6s"] = json!([ip]);
    }
    if let Some(ip) = facts.public_ipv4() {
        first["access-configs"] = json!([{"external-ip": ip, "type": "ONE_TO_ONE_NAT"}]);
    }
    interfaces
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

fn fingerprint(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().take(8).map(|byte| format!("{byte:02x}")).collect()
}
