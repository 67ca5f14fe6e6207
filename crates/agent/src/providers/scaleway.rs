//! Scaleway's metadata service.

use ureq::http::Method;

use super::Provider;
use crate::{
    http::Client,
    source::{Miss, Source},
};

const VALUES: [(&str, &str); 5] = [
    ("HOSTNAME", "hostname"),
    ("ID", "instance_id"),
    ("LOCATION_ZONE_ID", "instance_location"),
    ("PUBLIC_IP_ADDRESS", "public_ip"),
    ("PRIVATE_IP", "private_ip"),
];

pub struct Scaleway(Client);

impl Scaleway {
    pub fn new(client: Client) -> Self {
        Self(client.with_low_port())
    }
}

impl Provider for Scaleway {
    fn fetch(&self) -> Result<Source, Miss> {
        let conf = self.0.probe("/conf")?;
        let conf = String::from_utf8_lossy(&conf);
        let variables = || conf.lines().filter_map(variable);

        let mut source = Source::new("Scaleway");
        for (name, file) in VALUES {
            source.set(file, variables().find(|(key, _)| *key == name).map(|(_, value)| value));
        }
        if !source.files.contains_key("hostname") {
            return Err(Miss::Absent(format!("{}/conf has no HOSTNAME", self.0.base())));
        }
        let project_keys =
            variables().filter(|(name, _)| is_key(name)).map(|(_, key)| key.to_owned());
        let own_keys = variables().filter_map(|(name, value)| key_in_tag(name, value));
        source.set_keys_verbatim(project_keys.chain(own_keys));
        source.userdata = self.0.get("/user_data/cloud-init")?;
        Ok(source)
    }

    fn phone_home(&self, _: &Source) -> Result<bool, Miss> {
        self.0.report(Method::PATCH, "/state", Some(r#"{"state_detail":"booted"}"#))
    }
}

/// `/conf` is meant for a shell, so a value may be in single quotes.
fn variable(line: &str) -> Option<(&str, &str)> {
    let (name, value) = line.split_once('=')?;
    Some((name, value.trim_matches('\'')))
}

/// An instance's own key is a tag, with `_` for each space: `TAGS_0=AUTHORIZED_KEY=ssh-rsa_AAAA`.
fn key_in_tag(name: &str, value: &str) -> Option<String> {
    name.strip_prefix("TAGS_")?.parse::<u32>().ok()?;
    Some(value.strip_prefix("AUTHORIZED_KEY=")?.replace('_', " "))
}

/// `SSH_PUBLIC_KEYS_0_KEY` and so on.
fn is_key(name: &str) -> bool {
    let index = name.strip_prefix("SSH_PUBLIC_KEYS_").and_then(|rest| rest.strip_suffix("_KEY"));
    index.is_some_and(|index| index.parse::<u32>().is_ok())
}
