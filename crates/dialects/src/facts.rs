//! What all dialects say about a machine, drawn once from a document of any shape.

use std::net::IpAddr;

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_model::{
    Instance, JsonText, Record,
    json::{scalar_list, scalar_text},
    network::{Assignment, Network},
};
use serde_json::Value;

/// The region of a record that names no place. Clients refuse to work without one.
const DEFAULT_REGION: &str = "local";

/// The type of a record that names no plan. Talos waits for one for three minutes.
const DEFAULT_MACHINE_TYPE: &str = "unknown";

pub(crate) struct Facts<'a> {
    pub record: &'a Record,
    pub instance: &'a Instance,
    /// Null if there is none.
    pub document: Value,
    pub network: Network,
    pub id: String,
    pub hostname: String,
}

impl<'a> Facts<'a> {
    pub fn of(record: &'a Record) -> Self {
        let instance = &record.instance;
        let document = instance.metadata.as_ref().map(JsonText::to_value).unwrap_or_default();
        let id = first_line(&document["id"]).unwrap_or_else(|| instance.id.to_string());
        let hostname = first_line(&document["hostname"]).or_else(|| instance.name.clone());
        let hostname = hostname.unwrap_or_else(|| instance.id.to_string());
        Self { record, instance, document, network: Network::of(instance), id, hostname }
    }

    /// The first of these top-level fields that holds some text.
    pub fn field(&self, names: &[&str]) -> Option<String> {
        names.iter().find_map(|name| first_line(&self.document[*name]))
    }

    pub fn machine_type(&self) -> String {
        self.field(&["plan", "class"]).unwrap_or_else(|| DEFAULT_MACHINE_TYPE.to_owned())
    }

    pub fn image(&self) -> Option<String> {
        first_line(&self.document["operating_system"]["slug"])
    }

    pub fn is_spot(&self) -> bool {
        self.document["spot"].is_object()
    }

    pub fn termination_time(&self) -> Option<String> {
        first_line(&self.document["spot"]["termination_time"])
    }

    /// The document's entry for this address, which has its subnet and gateway.
    pub fn assignment(&self, ip: Option<IpAddr>) -> Option<&Assignment> {
        self.network.addresses.iter().find(|entry| Some(entry.net.addr()) == ip)
    }

    pub fn zone(&self) -> String {
        let zone = self.field(&["availability_zone", "facility", "region"]);
        zone.unwrap_or_else(|| DEFAULT_REGION.to_owned())
    }

    /// One key to an item, however they were pasted.
    pub fn ssh_keys(&self) -> Vec<String> {
        let pasted = scalar_list(&self.document["ssh_keys"]);
        let lines = pasted.iter().flat_map(|text| text.split(['\r', '\n'])).map(str::trim);
        lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(str::to_owned).collect()
    }

    pub fn tags(&self) -> Vec<String> {
        scalar_list(&self.document["tags"])
    }

    /// The members of `customdata`. What is not a scalar is given as JSON.
    pub fn customdata(&self) -> impl Iterator<Item = (String, String)> {
        let members = self.document["customdata"].as_object().into_iter().flatten();
        members.map(|(key, value)| {
            (key.clone(), scalar_text(value).unwrap_or_else(|| value.to_string()))
        })
    }

    /// The address on the machine's own network: a private one if it has one.
    pub fn local_ipv4(&self) -> Option<IpAddr> {
        let private = self.network.addresses.iter().filter(|entry| !entry.is_public);
        private.map(|entry| entry.net.addr()).chain(self.ips()).find(IpAddr::is_ipv4)
    }

    pub fn public_ipv4(&self) -> Option<IpAddr> {
        let public = self.network.addresses.iter().filter(|entry| entry.is_public);
        public.map(|entry| entry.net.addr()).find(IpAddr::is_ipv4)
    }

    pub fn ipv6(&self) -> Option<IpAddr> {
        self.ips().find(IpAddr::is_ipv6)
    }

    /// The document's addresses, and then the single ones by which the instance is known.
    fn ips(&self) -> impl Iterator<Item = IpAddr> {
        let known_by = self.instance.addresses.iter().filter_map(|address| address.single());
        self.network.addresses.iter().map(|entry| entry.net.addr()).chain(known_by)
    }
}

/// A number that stands for `bytes`, and is the same in every release and on every replica.
pub(crate) fn fingerprint(bytes: &[u8]) -> u64 {
    let hash = digest(&SHA256, bytes);
    hash.as_ref().iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Guests use these values as host names and file names, where a second line does harm.
pub(crate) fn first_line(value: &Value) -> Option<String> {
    let text = scalar_text(value)?;
    text.split(['\r', '\n']).map(str::trim).find(|line| !line.is_empty()).map(str::to_owned)
}
