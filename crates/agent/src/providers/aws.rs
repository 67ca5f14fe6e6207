//! Amazon EC2's instance metadata service, with session tokens (IMDSv2) where it issues them.
//!
//! <https://docs.aws.amazon.com/AWSEC2/latest/UserGuide/instancedata-data-categories.html>

use ureq::http::Method;

use super::Provider;
use crate::{
    hostname,
    http::{Client, Tokens},
    source::{Miss, Source},
};

pub const HOSTNAME: &str = "/latest/meta-data/hostname";
const USERDATA: &str = "/latest/user-data";
const META_DATA: &str = "/latest/meta-data/";
/// Paths below `meta-data/`, each with its file.
pub const VALUES: [(&str, &str); 6] = [
    ("public-ipv4", "public_ipv4"),
    ("local-ipv4", "local_ipv4"),
    ("placement/availability-zone", "availability_zone"),
    ("instance-type", "instance_type"),
    ("instance-id", "instance_id"),
    ("local-hostname", "local_hostname"),
];
/// Each key costs a request, so a listing must not be endless.
const MAX_KEYS: usize = 1024;

pub struct Aws(Client);

impl Aws {
    pub fn new(client: Client) -> Self {
        Self(client.with_tokens(Tokens::IMDS))
    }
}

impl Provider for Aws {
    fn fetch(&self) -> Result<Source, Miss> {
        probe_tree(&self.0, "AWS")
    }

    fn phone_home(&self, _: &Source) -> Result<bool, Miss> {
        phone_home_if_firstlight(&self.0)
    }
}

/// Reads EC2's tree, if there is one. Some platforms that imitate it leave out `hostname`, since
/// cloud-init goes by `instance-id` and `local-hostname`.
pub fn probe_tree(client: &Client, provider: &str) -> Result<Source, Miss> {
    let absent = match client.probe(HOSTNAME) {
        Err(absent @ Miss::Absent(_)) => absent,
        outcome => return read_tree(client, provider, Some(outcome?)),
    };
    for name in ["local-hostname", "instance-id"] {
        match client.probe(&format!("{META_DATA}{name}")) {
            Ok(_) => return read_tree(client, provider, None),
            Err(Miss::Absent(_)) => {}
            Err(miss) => return Err(miss),
        }
    }
    Err(absent)
}

/// Reads the rest of EC2's tree, given the value of [`HOSTNAME`].
pub fn read_tree(
    client: &Client,
    provider: &str,
    hostname: Option<Vec<u8>>,
) -> Result<Source, Miss> {
    let mut source = Source::new(provider);
    source.set("hostname", hostname);
    client.copy(META_DATA, &VALUES, &mut source)?;
    if source.files.get("hostname").is_none_or(|name| name.trim_ascii().is_empty()) {
        source.set("hostname", source.files.get("local_hostname").cloned());
    }
    for file in ["hostname", "local_hostname"] {
        if let Some(name) = source.files.get_mut(file) {
            *name = hostname::without_other_domains(name).to_vec();
        }
    }
    source.authorized_keys = read_keys(client)?;
    source.userdata = client.get(USERDATA)?;
    Ok(source)
}

/// The clouds have no such route, but a Firstlight server that stands in for one has.
pub fn phone_home_if_firstlight(client: &Client) -> Result<bool, Miss> {
    match client.report(Method::POST, "/phone-home", None) {
        Err(Miss::Broken(_)) => Ok(false),
        outcome => outcome,
    }
}

/// EC2 lists `0=name`, MMDS lists `0/`, and Hollow lists the keys themselves. Without a listing
/// there may still be a first key.
fn read_keys(client: &Client) -> Result<Option<Vec<u8>>, Miss> {
    let directory = format!("{META_DATA}public-keys/");
    let listing = client.get_text(&directory)?.unwrap_or_else(|| "0".to_owned());
    if listing.lines().count() > MAX_KEYS {
        return Err(Miss::broken(directory, format_args!("lists over {MAX_KEYS} keys")));
    }
    let mut keys: Option<Vec<u8>> = None;
    for line in listing.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let key = match line.split(['=', '/']).next().and_then(|index| index.parse::<u32>().ok()) {
            Some(index) => client.get(&format!("{directory}{index}/openssh-key"))?,
            None => Some(format!("{line}\n").into_bytes()),
        };
        let Some(key) = key else { continue };
        let keys = keys.get_or_insert_default();
        if keys.last().is_some_and(|byte| *byte != b'\n') {
            keys.push(b'\n');
        }
        keys.extend(key);
    }
    Ok(keys)
}
