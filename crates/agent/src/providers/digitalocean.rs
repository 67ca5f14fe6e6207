//! DigitalOcean's droplet metadata service.

use super::Provider;
use crate::{
    http::Client,
    source::{Miss, Source},
};

const VALUES: [(&str, &str); 4] = [
    ("interfaces/public/0/ipv4/address", "public_ipv4"),
    ("interfaces/private/0/ipv4/address", "private_ipv4"),
    ("region", "region"),
    ("id", "id"),
];

pub struct DigitalOcean(pub Client);

impl Provider for DigitalOcean {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new("DigitalOcean");
        source.set("hostname", Some(self.0.probe("/metadata/v1/hostname")?));
        self.0.copy("/metadata/v1/", &VALUES, &mut source)?;
        source.authorized_keys = self.0.get("/metadata/v1/public-keys")?;
        source.userdata = self.0.get("/metadata/v1/user-data")?;
        Ok(source)
    }
}
