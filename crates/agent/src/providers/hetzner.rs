//! Hetzner Cloud's metadata service.

use firstlight_model::json;

use super::{Provider, documents};
use crate::{
    http::Client,
    source::{Miss, Source},
};

const METADATA: &str = "/hetzner/v1/metadata/";
const VALUES: [(&str, &str); 2] = [("public-ipv4", "public_ipv4"), ("instance-id", "instance_id")];

pub struct Hetzner(pub Client);

impl Hetzner {
    /// Lists come as JSON or as YAML.
    fn list(&self, name: &str) -> Result<Option<serde_json::Value>, Miss> {
        let path = format!("{METADATA}{name}");
        let list = self.0.get(&path)?.map(|list| documents::yaml(&list));
        list.transpose().map_err(|error| Miss::broken(path, error))
    }
}

impl Provider for Hetzner {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new("Hetzner");
        source.set("hostname", Some(self.0.probe(&format!("{METADATA}hostname"))?));
        self.0.copy(METADATA, &VALUES, &mut source)?;
        let networks = self.list("private-networks")?;
        match networks.and_then(|networks| json::scalar_text(&networks[0]["ip"])) {
            Some(address) => source.set("local_ipv4", Some(address)),
            None => self.0.copy(METADATA, &[("local-ipv4", "local_ipv4")], &mut source)?,
        }
        if let Some(keys) = self.list("public-keys")? {
            source.set_keys_verbatim(json::scalar_list(&keys));
        }
        source.userdata = self.0.get("/hetzner/v1/userdata")?;
        Ok(source)
    }
}
