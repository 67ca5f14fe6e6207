//! A configuration file for cloud-init that is its own data source.
//!
//! cloud-init asks its source at every boot. If that fails, as a URL with a ticket will in time, it
//! takes the machine for a new instance and makes new SSH host keys. NoCloud also takes its
//! documents from the configuration itself, and those cannot go away:
//! <https://docs.cloud-init.io/en/latest/reference/datasources/nocloud.html>.

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_model::Record;

use crate::{Dialect, Settings, nocloud::NETWORK_CONFIG, vendordata::PhoneHome};

/// ds-identify reads `datasource_list` only from a single line.
const HEAD: &str = "\
# Written by Firstlight. It holds this machine's userdata, so only root should read it.
datasource_list: [NoCloud, None]
datasource:
  NoCloud:
";

/// A file for `/etc/cloud/cloud.cfg.d`. The guest POSTs to `phone_home_url` when it is first up.
pub fn drop_in(record: &Record, settings: &Settings, phone_home_url: &str) -> String {
    let seed = Dialect::NoCloud.render(record, settings);
    let page = |name| seed.get(name).map(|page| page.body.clone()).unwrap_or_default();
    let mut file = String::from(HEAD);
    file += "    meta-data:\n";
    file += &indented(&page("meta-data"), "      ");
    // In base64, since these may be gzip.
    let vendordata = PhoneHome::of(&record.instance).with_host_keys().vendordata(phone_home_url);
    for (key, bytes) in [("user-data", &page("user-data")[..]), ("vendor-data", &vendordata)] {
        file += &format!("    {key}: !!binary \"{}\"\n", BASE64_STANDARD.encode(bytes));
    }
    // Otherwise cloud-init would bring up only the first link, by DHCP.
    let network = page(NETWORK_CONFIG);
    if !network.is_empty() {
        file += "network:\n";
        file += &indented(&network, "  ");
    }
    file
}

fn indented(yaml: &[u8], margin: &str) -> String {
    String::from_utf8_lossy(yaml).lines().map(|line| format!("{margin}{line}\n")).collect()
}
