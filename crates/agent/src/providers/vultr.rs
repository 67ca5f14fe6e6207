//! Vultr's metadata service.

use super::Provider;
use crate::{
    http::Client,
    source::{Miss, Source},
};

const VALUES: [(&str, &str); 5] = [
    ("interfaces/0/ipv4/address", "public_ipv4"),
    ("interfaces/1/ipv4/address", "private_ipv4"),
    ("interfaces/1/ipv4/netmask", "private_netmask"),
    ("region/regioncode", "region_code"),
    ("instanceid", "instance_id"),
];

pub struct Vultr(pub Client);

impl Provider for Vultr {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new("Vultr");
        source.set("hostname", Some(self.0.probe("/v1/hostname")?));
        self.0.copy("/v1/", &VALUES, &mut source)?;
        source.authorized_keys = self.0.get("/v1/public-keys")?;
        source.userdata = self.0.get("/user-data/user-data")?.filter(|data| !data.is_empty());
        Ok(source)
    }
}
