//! cloud-init's NoCloud seed.

use bytes::Bytes;
use firstlight_model::json::Portable;
use serde_json::{Value, json};

use crate::{Page, Settings, Tree, facts::Facts, network, tree::Directory};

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

/// Quotes every string, since cloud-init reads YAML 1.1, where a bare MAC can be a number.
fn yaml(value: &Value) -> String {
    let options = serde_saphyr::ser_options! { quote_all: true };
    serde_saphyr::to_string_with_options(&Portable(value), options)
        .unwrap_or_else(|_| value.to_string())
}
