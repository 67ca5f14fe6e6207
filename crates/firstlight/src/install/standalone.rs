//! Makes the record and the profile of an install that has no server, from flags.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use firstlight_manifest::Manifest;
use firstlight_model::{
    Limits, Mac,
    install::{Checksum, DiskHints},
    text,
};
use ipnet::Ipv4Net;
use serde_json::{Map, Value, json};

use crate::terminal::warn;

pub const PROFILE: &str = "install";

#[derive(clap::Args)]
#[command(next_help_heading = "Without a server")]
pub struct Standalone {
    /// Be the server, on this interface, until the machine is up
    #[arg(long, value_name = "IFACE", requires_all = ["mac", "image"])]
    netboot: Option<String>,
    /// That of the NIC from which the machine boots
    #[arg(long, requires = "netboot")]
    mac: Option<Mac>,
    /// A cloud image: raw, qcow2, gz, xz, bz2 or zstd
    #[arg(long, value_name = "FILE|URL", requires = "netboot")]
    image: Option<String>,
    /// sha256:HEX, sha512:HEX, a list such as SHA512SUMS, or `none`. An image's URL needs one
    #[arg(long, value_name = "DIGEST|FILE|URL", requires = "netboot")]
    checksum: Option<String>,
    /// Public keys that may log in. May be repeated
    #[arg(long, value_name = "FILE", requires = "netboot")]
    ssh_key: Vec<PathBuf>,
    /// For cloud-init
    #[arg(long, value_name = "FILE", requires = "netboot")]
    userdata: Option<PathBuf>,
    /// The machine's name [default: `host-` and the end of its MAC]
    #[arg(long, requires = "netboot")]
    hostname: Option<String>,
    /// Which disk, by serial, wwn, model, path, min_size, max_size, rotational or smallest. May be
    /// repeated [default: the only fixed one]
    #[arg(long, value_name = "HINT=VALUE", requires = "netboot")]
    disk: Vec<String>,
    /// Give it this address for good, on a network that has no DHCP server
    #[arg(long, value_name = "IP/PREFIX", requires = "netboot")]
    address: Option<Ipv4Net>,
    /// Its router
    #[arg(long, value_name = "IP", requires = "address")]
    gateway: Option<Ipv4Addr>,
    /// Its DNS servers
    #[arg(long, value_name = "IPS", value_delimiter = ',', requires = "address")]
    dns: Vec<IpAddr>,
    /// More arguments for the installer's kernel, such as console=ttyS1,115200
    #[arg(long, value_name = "ARGUMENTS", requires = "netboot")]
    cmdline: Option<String>,
}

pub struct Machine {
    pub name: String,
    pub interface: String,
    /// It gets its address from us.
    pub leases: bool,
    /// The directories of the files that were named.
    pub roots: Vec<PathBuf>,
    pub manifest: Manifest,
}

impl Standalone {
    /// `None` if a server is to be used.
    pub fn describe(&self) -> anyhow::Result<Option<Machine>> {
        let (Some(interface), Some(mac), Some(image)) = (&self.netboot, self.mac, &self.image)
        else {
            return Ok(None);
        };
        let [.., a, b, c] = mac.0;
        let name = self.hostname.clone().unwrap_or_else(|| format!("host-{a:02x}{b:02x}{c:02x}"));
        let mut roots = Vec::new();
        let install = json!({
            "image": location(image, &mut roots).context("--image")?,
            "checksum": self.checksum(image, &mut roots)?,
            "disk": self.hints()?,
        });
        let profile = json!({"name": PROFILE, "install": install, "cmdline": self.cmdline});
        // It has no `boot`, so the machine is offered nothing until it has been armed.
        let mut instance =
            json!({"name": name, "macs": [mac], "metadata": self.metadata(&name, mac)?});
        if let Some(path) = &self.userdata {
            instance["userdata_file"] = json!(path::absolute(path)?);
        }
        if let Some(address) = self.address {
            instance["addresses"] = json!([address.addr()]);
        }
        let document = json!({"profiles": [profile], "instances": [instance]}).to_string();
        let mut manifest = Manifest::default();
        let added =
            manifest.add(Path::new("install.json"), document.as_bytes(), &Limits::default());
        added.map_err(|error| anyhow!("{}", in_flags(&error.to_string())))?;
        manifest.warnings.iter().for_each(|warning| warn(in_flags(&warning.to_string())));
        if self.ssh_key.is_empty() && self.userdata.is_none() {
            warn("with neither --ssh-key nor --userdata, nobody may be able to log in");
        }
        let leases = self.address.is_some();
        Ok(Some(Machine { name, interface: interface.clone(), leases, roots, manifest }))
    }

    fn checksum(&self, image: &str, roots: &mut Vec<PathBuf>) -> anyhow::Result<Value> {
        let Some(text) = &self.checksum else {
            ensure!(
                !is_url(image),
                "an image from a URL needs --checksum: sha256:HEX, sha512:HEX or a list such as \
                 SHA512SUMS, or else `none`"
            );
            return Ok(json!(Checksum::Unchecked));
        };
        match Checksum::parse(text).map_err(|problem| anyhow!("--checksum: {problem}"))? {
            Checksum::List(list) => Ok(location(&list, roots).context("--checksum")?.into()),
            other => Ok(json!(other)),
        }
    }

    fn hints(&self) -> anyhow::Result<DiskHints> {
        let mut hints = Map::new();
        for hint in &self.disk {
            let (key, value) = match hint.split_once('=') {
                Some(pair) => pair,
                None if hint == "smallest" => ("smallest", "true"),
                None => bail!(
                    "--disk {hint}: expected HINT=VALUE, such as serial=S3Z9 or path=/dev/sda"
                ),
            };
            ensure!(
                hints.insert(key.to_owned(), value.into()).is_none(),
                "--disk {key} is given twice"
            );
        }
        DiskHints::from_json(&hints.into()).context("--disk")
    }

    fn metadata(&self, name: &str, mac: Mac) -> anyhow::Result<Value> {
        let mut keys = Vec::new();
        for path in &self.ssh_key {
            keys.extend(
                public_keys(path).with_context(|| format!("--ssh-key {}", path.display()))?,
            );
        }
        let mut metadata = json!({"hostname": name, "ssh_keys": keys});
        if let Some(address) = self.address {
            let entry = json!({"address": address.addr(), "cidr": address.prefix_len(), "gateway": self.gateway});
            let interface = json!({"name": "eth0", "mac": mac});
            metadata["network"] =
                json!({"interfaces": [interface], "addresses": [entry], "nameservers": self.dns});
        }
        Ok(metadata)
    }
}

fn is_url(text: &str) -> bool {
    text.contains("://") && !text.to_ascii_lowercase().starts_with("file://")
}

/// A file keeps its own name, by which a list knows it, even if that is a link.
fn location(text: &str, roots: &mut Vec<PathBuf>) -> anyhow::Result<String> {
    if is_url(text) {
        return Ok(text.to_owned());
    }
    let path = path::absolute(text.strip_prefix("file://").unwrap_or(text))?;
    let real = path.canonicalize().with_context(|| format!("cannot read {text}"))?;
    roots.extend(real.parent().map(Path::to_owned));
    path.into_os_string().into_string().map_err(|_| anyhow!("its path is not UTF-8"))
}

fn public_keys(path: &Path) -> anyhow::Result<Vec<String>> {
    let bytes = fs::read(path)?;
    let text = text::decode(&bytes)?;
    let lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let keys: Vec<_> = lines.map(str::to_owned).collect();
    ensure!(!keys.is_empty(), "it holds no key");
    keys.iter()
        .find_map(|key| firstlight_manifest::ssh_key_flaw(key))
        .map_or(Ok(keys), |flaw| bail!(flaw))
}

/// Words a message about the manifest in terms of the flags that it was made from.
fn in_flags(message: &str) -> String {
    const FIELDS: [(&str, &str); 7] = [
        ("instances[0].userdata_file", "--userdata"),
        ("instances[0].userdata", "--userdata"),
        ("instances[0].name", "--hostname"),
        ("instances[0].macs[0]", "--mac"),
        ("profiles[0].install.image", "--image"),
        ("profiles[0].install.checksum", "--checksum"),
        ("profiles[0].cmdline", "--cmdline"),
    ];
    let reworded =
        |(field, flag): (&str, &str)| Some(format!("{flag}{}", message.split_once(field)?.1));
    FIELDS.into_iter().find_map(reworded).unwrap_or_else(|| message.to_owned())
}
