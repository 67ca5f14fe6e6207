//! Flags that several commands share: how to read a source, where to search, and how to sign.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::Args;
use firstlight_model::ByteSize;
use firstlight_simplestreams::{
    CANONICAL_FINGERPRINTS, Fetcher, KEY_SERVER, Keyring, Keystone, Location, PinnedKeys,
    SYSTEM_KEYRING, SearchPath, Signer, Source, TreePath,
    catalog::{Half, Keys, Sources},
    juju::RELEASED,
};
use jiff::Timestamp;
use url::Url;

use crate::{config::values::Switch, data_dir::default_directory};

#[derive(Args)]
#[command(next_help_heading = "Reading streams")]
pub struct ReadFlags {
    /// Public keys, armored or binary; with them, a source must be signed
    #[arg(long, env = "FIRSTLIGHT_KEYRING", value_name = "FILE", value_delimiter = ',')]
    keyring: Vec<PathBuf>,
    /// Check no signature, except the public default's
    #[arg(short = 'U', long, switch = false)]
    no_verify: bool,
    /// Where to look first for Canonical's keys
    #[arg(long, env = "FIRSTLIGHT_SYSTEM_KEYRING", value_name = "FILE", default_value = SYSTEM_KEYRING)]
    system_keyring: PathBuf,
    /// Where to ask for Canonical's keys otherwise, or `none`
    #[arg(long, env = "FIRSTLIGHT_KEYSERVER", value_name = "URL", default_value = KEY_SERVER)]
    keyserver: String,
    /// The largest index or products file to read
    #[arg(
        long,
        env = "FIRSTLIGHT_MAX_STREAMS_SIZE",
        value_name = "SIZE",
        default_value = "256MiB"
    )]
    max_streams_size: ByteSize,
}

impl ReadFlags {
    pub fn keys(&self) -> Result<Keys> {
        let mut keyring = None::<Keyring>;
        for path in &self.keyring {
            let keys =
                fs::read(path).map_err(anyhow::Error::from).and_then(|f| Ok(Keyring::parse(&f)?));
            keyring
                .get_or_insert_default()
                .extend(keys.with_context(|| format!("keyring {}", path.display()))?);
        }
        let server = Some(&self.keyserver).filter(|url| *url != "none").map(|url| Url::parse(url));
        let server = server.transpose().context("--keyserver takes an HTTP(S) URL, or `none`")?;
        let pinned = PinnedKeys::new(&CANONICAL_FINGERPRINTS, self.system_keyring.clone(), server);
        Ok(Keys { keyring, pinned, verify: !self.no_verify })
    }

    pub fn fetcher(&self) -> Fetcher {
        Fetcher::default().with_max_size(self.max_streams_size.0 as u64)
    }

    pub fn source(&self, location: Location) -> Result<Source> {
        Ok(Source { location, trust: self.keys()?.trust(), fetcher: self.fetcher() })
    }
}

#[derive(Args)]
pub struct SourceArgs {
    /// A directory or URL: the parent of streams/, or one .json or .sjson file in it
    url: String,
    /// The index or products file to start from, relative to URL
    #[arg(long)]
    path: Option<TreePath>,
    #[command(flatten)]
    pub read: ReadFlags,
}

impl SourceArgs {
    /// The source, and the file to start from if one is named.
    pub fn resolve(&self) -> Result<(Source, Option<TreePath>)> {
        let (location, start) = match &self.path {
            Some(path) => (self.url.parse()?, Some(path.clone())),
            None => Location::split(&self.url)?,
        };
        Ok((self.read.source(location)?, start))
    }
}

#[derive(Args)]
pub struct PublicFlags {
    /// Use this in place of Canonical's stream; it too must be signed
    #[arg(long, env = "FIRSTLIGHT_DEFAULT_SOURCE", value_name = "URL")]
    default_source: Option<Location>,
    /// Never ask the public default
    #[arg(
        long,
        env = "FIRSTLIGHT_NO_DEFAULT_SOURCE",
        alias = "image-metadata-defaults-disabled",
        switch = false
    )]
    no_default_source: bool,
}

impl PublicFlags {
    pub fn location(&self, canonical: &str) -> Result<Option<Location>> {
        let location = self.default_source.clone().map_or_else(|| canonical.parse(), Ok)?;
        Ok(Some(location).filter(|_| !self.no_default_source))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Search path")]
pub struct SearchFlags {
    /// Search only this directory, which holds images/ or tools/
    #[arg(short, long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// The server's data directory, whose catalog is searched first
    #[arg(long, env = "FIRSTLIGHT_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// A directory that holds images/ or tools/
    #[arg(long, env = "FIRSTLIGHT_METADATA_SOURCE", value_name = "DIR")]
    metadata_source: Option<PathBuf>,
    #[command(flatten)]
    public: PublicFlags,
    #[command(flatten)]
    read: ReadFlags,
}

impl SearchFlags {
    pub fn path(
        &self,
        half: Half,
        urls: &[Location],
        canonical: &str,
        region: Option<&str>,
    ) -> Result<SearchPath> {
        let sources = match &self.dir {
            Some(dir) => Sources { metadata_source: Some(dir.clone()), ..Sources::default() },
            None => Sources {
                catalog: Some(catalog_of(self.data_dir.as_deref())),
                metadata_source: self.metadata_source.clone(),
                urls: urls.to_vec(),
                keystone: keystone(region),
                public: self.public.location(canonical)?,
            },
        };
        Ok(sources.search_path(half, &self.read.keys()?, self.read.fetcher())?)
    }
}

pub fn catalog_of(data_dir: Option<&Path>) -> PathBuf {
    data_dir.map_or_else(default_directory, Path::to_owned).join("catalog")
}

pub fn keystone(region: Option<&str>) -> Option<Keystone> {
    let variables =
        env::vars_os().filter_map(|(k, v)| Some((k.into_string().ok()?, v.into_string().ok()?)));
    let keystone = Keystone::from_variables(variables)?;
    Some(region.into_iter().fold(keystone, Keystone::in_region))
}

/// What Juju would take from its current model.
#[derive(Args)]
pub struct CloudFlags {
    /// The cloud's region [default: $OS_REGION_NAME]
    #[arg(short, long, env = "FIRSTLIGHT_REGION")]
    region: Option<String>,
    /// The cloud's endpoint; for OpenStack, Keystone's URL [default: $OS_AUTH_URL]
    #[arg(short = 'u', long, env = "FIRSTLIGHT_ENDPOINT", value_name = "URL")]
    endpoint: Option<String>,
}

impl CloudFlags {
    pub fn region(&self) -> Option<String> {
        or_variable(self.region.as_deref(), "OS_REGION_NAME")
    }

    pub fn required_region(&self) -> Result<String> {
        self.region().context("no region: give -r, or set FIRSTLIGHT_REGION or OS_REGION_NAME")
    }

    pub fn endpoint(&self) -> Option<String> {
        or_variable(self.endpoint.as_deref(), "OS_AUTH_URL")
    }

    /// With a provider named, the user's own OpenStack cloud is beside the point.
    pub fn endpoint_for(&self, provider: Option<&str>) -> String {
        let is_openstack = provider.is_none_or(|provider| provider == "openstack");
        if is_openstack { self.endpoint() } else { self.endpoint.clone() }.unwrap_or_default()
    }
}

/// Trimmed, since an `openrc` saved on Windows leaves a carriage return on each value.
fn or_variable(flag: Option<&str>, name: &str) -> Option<String> {
    let value = flag.map(String::from).or_else(|| env::var(name).ok())?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

#[derive(Args)]
#[command(next_help_heading = "Signing")]
pub struct SignFlags {
    /// Sign the result with this private key
    #[arg(long, env = "FIRSTLIGHT_SIGN_KEY", value_name = "FILE")]
    sign_key: Option<PathBuf>,
    /// That key's passphrase
    #[arg(long, env = "FIRSTLIGHT_PASSPHRASE", hide_env_values = true)]
    passphrase: Option<String>,
}

impl SignFlags {
    pub fn signer(&self) -> Result<Option<Signer>> {
        self.sign_key.as_ref().map(|key| read_signer(key, self.passphrase.as_deref())).transpose()
    }
}

pub fn read_signer(path: &Path, passphrase: Option<&str>) -> Result<Signer> {
    let read = || anyhow::Ok(Signer::parse(&fs::read(path)?, passphrase, Timestamp::now())?);
    read().with_context(|| format!("private key {}", path.display()))
}

/// Juju reads an empty value as none, so scripts pass `--stream "$STREAM"` whether it is set or not.
pub fn stream(text: &str) -> Result<String> {
    Ok(if text.is_empty() { RELEASED } else { text }.to_owned())
}

/// The value of a flag that may be given empty, like [`stream`].
#[derive(Clone)]
pub struct OrEmpty<T>(Option<T>);

impl<T> OrEmpty<T> {
    pub fn parse<E>(text: &str, parse: fn(&str) -> Result<T, E>) -> Result<Self, E> {
        if text.is_empty() {
            return Ok(Self(None));
        }
        Ok(Self(Some(parse(text)?)))
    }

    pub fn value(flag: Option<Self>) -> Option<T> {
        flag?.0
    }
}

pub fn arch(text: &str) -> Result<String> {
    Ok(firstlight_simplestreams::stream_arch(text))
}
