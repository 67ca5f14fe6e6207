//! cloud-init's NoCloud seed.

use std::collections::BTreeMap;

use bytes::Bytes;
use firstlight_model::{Record, json::Portable};
use serde_json::{Value, json};

use crate::{
    Dialect, Page, Settings, Tree, facts::Facts, network, tree::Directory, vendordata::PhoneHome,
};

/// The page that holds the network config.
pub const NETWORK_CONFIG: &str = "network-config";

/// An unlisted page that stands in for [`NETWORK_CONFIG`] where Talos needs another text.
pub const TALOS_NETWORK_CONFIG: &str = "network-config-talos";

pub(crate) fn tree(facts: &Facts<'_>, settings: &Settings) -> Tree {
    let meta_data = json!({
        "instance-id": facts.id,
        "local-hostname": facts.hostname,
        "public-keys": facts.ssh_keys(),
        "availability-zone": facts.zone(),
    });
    let (config, talos_config) = network::network_configs(facts, settings);
    // cloud-init retries a 404 for ten seconds, so an absent file is an empty one.
    let file = |body: Option<Bytes>| Some(Page::text(body.unwrap_or_default()));
    let mut seed = Directory::default()
        .page("meta-data", Some(Page::text(yaml(&meta_data))))
        .page(NETWORK_CONFIG, file(config.map(|config| yaml(&config).into())))
        .page("user-data", file(facts.instance.userdata.clone()))
        .page("vendor-data", file(facts.instance.vendordata.clone()));
    if let Some(config) = talos_config {
        seed = seed.unlisted(TALOS_NETWORK_CONFIG, Page::text(yaml(&config)));
    }
    seed.finish()
}

/// The files of a `cidata` partition, by name. They hold the documents whole, so the system needs no
/// server. It POSTs its host keys to `phone_home_url` when it is first up.
pub fn seed_files(
    record: &Record,
    settings: &Settings,
    attempt: u64,
    phone_home_url: &str,
) -> BTreeMap<String, Vec<u8>> {
    let tree = Dialect::NoCloud.render(record, settings);
    let page = |name| tree.get(name).map(|page| page.body.to_vec()).unwrap_or_default();
    let mut meta_data = page("meta-data");
    meta_data.extend(yaml(&json!({"firstlight-attempt": attempt.to_string()})).bytes());
    let vendordata = PhoneHome::of(&record.instance).with_host_keys().vendordata(phone_home_url);
    let mut files = BTreeMap::from([
        ("meta-data".to_owned(), meta_data),
        ("user-data".to_owned(), page("user-data")),
        ("vendor-data".to_owned(), vendordata),
    ]);
    let network = Some(page(NETWORK_CONFIG)).filter(|config| !config.is_empty());
    files.extend(network.map(|config| (NETWORK_CONFIG.to_owned(), config)));
    files
}

/// Quotes every string, since cloud-init reads YAML 1.1, where a bare MAC can be a number.
fn yaml(value: &Value) -> String {
    let options = serde_saphyr::ser_options! { quote_all: true };
    serde_saphyr::to_string_with_options(&Portable(value), options)
        .unwrap_or_else(|_| value.to_string())
}
