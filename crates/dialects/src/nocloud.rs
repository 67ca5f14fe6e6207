//! cloud-init's NoCloud seed.

use firstlight_model::json::Portable;
use serde_json::{Value, json};

use crate::{Page, Settings, Tree, facts::Facts, network::network_config, tree::Directory};

pub(crate) fn tree(facts: &Facts<'_>, settings: &Settings) -> Tree {
    let meta_data = json!({
        "instance-id": facts.id,
        "local-hostname": facts.hostname,
        "public-keys": facts.ssh_keys(),
        "availability-zone": facts.zone(),
    });
    let files = [
        ("meta-data", Some(yaml(&meta_data).into())),
        ("network-config", network_config(facts, settings).map(|config| yaml(&config).into())),
        ("user-data", facts.instance.userdata.clone()),
        ("vendor-data", facts.instance.vendordata.clone()),
    ];
    // cloud-init retries a 404 for ten seconds, so an absent file is an empty one.
    let add = |seed: Directory, (name, body): (_, Option<_>)| {
        seed.page(name, Some(Page::text(body.unwrap_or_default())))
    };
    files.into_iter().fold(Directory::default(), add).finish()
}

/// Quotes every string, since cloud-init reads YAML 1.1, where a bare MAC can be a number.
fn yaml(value: &Value) -> String {
    let options = serde_saphyr::ser_options! { quote_all: true };
    serde_saphyr::to_string_with_options(&Portable(value), options)
        .unwrap_or_else(|_| value.to_string())
}
