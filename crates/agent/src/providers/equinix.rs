//! Equinix Metal's metadata service, and others that speak its protocol, such as Hollow.

use firstlight_model::network::Network;
use serde_json::Value;
use ureq::http::Method;

use super::{Provider, documents};
use crate::{
    http::{BaseUrl, Client, Settings},
    source::{Miss, Source},
};

pub struct Equinix {
    pub client: Client,
    pub settings: Settings,
    pub endpoint: Option<BaseUrl>,
}

impl Provider for Equinix {
    fn fetch(&self) -> Result<Source, Miss> {
        // The name resolves everywhere, and strangers get an error in the body.
        let document = documents::json_object(&self.client.probe("/metadata")?).ok();
        let document = document
            .filter(|document| documents::member(document, &["error"]).is_none())
            .ok_or_else(|| Miss::Absent(format!("{} has no metadata", self.client.base())))?;

        let mut source = Source::new("EquinixMetal");
        source.set("hostname", documents::text_of(&document, &["hostname"]));
        source.authorized_keys =
            Some(documents::keys_of(&document, &["ssh_keys"]).join("\n").into());
        source.phone_home_url = documents::text_of(&document, &["phone_home_url"]);
        source.network = documents::member(&document, &["network"]).cloned().and_then(bonded);
        // An iPXE script was meant for the firmware.
        let is_for_us = |data: &Vec<u8>| !data.is_empty() && !data.starts_with(b"#!ipxe");
        source.userdata = self.client.get("/userdata")?.filter(is_for_us);
        Ok(source)
    }

    fn phone_home(&self, source: &Source) -> Result<bool, Miss> {
        let Some(url) = &source.phone_home_url else { return Ok(false) };
        let url: BaseUrl = url.parse().map_err(|error| Miss::broken("phone_home_url", error))?;
        let url = self.endpoint.as_ref().map_or_else(|| url.clone(), |host| url.moved_to(host));
        Client::new(url, &self.settings).report(Method::POST, "", None)
    }
}

/// The network, if it has a bond. Older documents give `bonding`, and name no interface's bond.
fn bonded(mut described: Value) -> Option<Network> {
    if described["bonding"].is_object() && Network::read(&described).bonds.is_empty() {
        let interfaces = described["interfaces"].as_array_mut()?.iter_mut();
        for interface in interfaces.filter_map(Value::as_object_mut) {
            interface.insert("bond".into(), "bond0".into());
        }
    }
    Some(Network::read(&described)).filter(|network| !network.bonds.is_empty())
}
