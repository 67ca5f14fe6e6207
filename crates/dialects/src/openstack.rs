//! OpenStack's metadata, the same at every version but for [`fallback`].

use bytes::Bytes;
use serde_json::{Value, json};

use crate::{
    Page, Settings, Tree, facts::Facts, network::network_data, tree::Directory,
    vendordata::base64_part,
};

/// cloudbase-init fails on a 404 here, and where it finds nothing it posts a password, which we
/// would have to lose. Any text makes it leave that out.
const PASSWORD: &str = "not stored";

/// The reply to a request for `path` that the tree has no page for.
///
/// Talos asks `latest` for network data, and retries a 404 for three minutes. But cloud-init takes
/// even empty network data for a config, and then leaves the guest without DHCP. It asks at a
/// dated version, so there the file stays absent.
pub fn fallback(path: &str) -> Option<Page> {
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    let is_network_data = segments.eq(["openstack", "latest", "network_data.json"]);
    is_network_data.then(|| Page::json(&json!({"links": [], "networks": [], "services": []})))
}

pub(crate) fn tree(facts: &Facts<'_>, settings: &Settings) -> Tree {
    let named =
        || facts.ssh_keys().into_iter().enumerate().map(|(n, key)| (format!("key-{n}"), key));
    let keys = named().map(|(name, key)| json!({"name": name, "type": "ssh", "data": key}));
    let meta_data = json!({
        "uuid": facts.id,
        "name": facts.instance.name.as_ref().unwrap_or(&facts.hostname),
        "hostname": facts.hostname,
        "availability_zone": facts.zone(),
        "launch_index": 0,
        "project_id": "00000000000000000000000000000000",
        "devices": [],
        "dedicated_cpus": [],
        "public_keys": named().collect::<Value>(),
        "keys": keys.collect::<Value>(),
        "meta": facts.customdata().collect::<Value>(),
    });
    let vendordata = facts.instance.vendordata.iter().filter(|bytes| !bytes.is_empty());
    let vendordata: Value = vendordata.map(|bytes| ("cloud-init", as_text(bytes))).collect();
    Directory::default()
        .page("meta_data.json", Some(Page::json(&meta_data)))
        .page("network_data.json", network_data(facts, settings).as_ref().map(Page::json))
        .page("user_data", facts.instance.userdata.clone().map(Page::text))
        .page("vendor_data.json", Some(Page::json(&vendordata)))
        .page("vendor_data2.json", Some(Page::json(&json!({}))))
        .unlisted("password", Page::text(PASSWORD))
        .finish()
}

/// JSON cannot hold bytes, so those go in a MIME part, which cloud-init unwraps.
fn as_text(bytes: &Bytes) -> String {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.to_owned();
    }
    format!("MIME-Version: 1.0\n{}", base64_part(bytes))
}
