//! The metaldata service for bare metal.

use super::Provider;
use crate::{
    http::Client,
    source::{Miss, Source},
};

const VALUES: [(&str, &str); 5] = [
    ("public-ipv4", "public_ipv4"),
    ("private-ipv4", "private_ipv4"),
    ("failure-domain", "failure_domain"),
    ("machine-id", "machine_id"),
    ("machine-type", "machine_type"),
];

pub struct Metaldata(pub Client);

impl Provider for Metaldata {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new("metaldata");
        source.set("hostname", Some(self.0.probe("/get/meta/hostname")?));
        self.0.copy("/get/meta/", &VALUES, &mut source)?;
        source.authorized_keys = self.0.get("/get/meta/authorized-keys")?;
        source.userdata = self.0.get("/get/user")?;
        Ok(source)
    }
}
