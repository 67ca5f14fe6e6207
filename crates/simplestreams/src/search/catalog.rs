//! A catalog is Juju's `--metadata-source` layout: one tree in `images/` and one in `tools/`.
//! This module finds those trees, and puts them at the head of a search path.

use std::path::{Path, PathBuf};

pub use crate::write::import::import;

use super::{Origin, SearchPath, Step, keystone::Keystone};
use crate::{Fetcher, Keyring, Location, PinnedKeys, Result, Trust, error::At, juju::RELEASED};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Half {
    Images,
    Tools,
}

impl Half {
    pub const BOTH: [Self; 2] = [Self::Images, Self::Tools];

    pub fn name(self) -> &'static str {
        match self {
            Self::Images => "images",
            Self::Tools => "tools",
        }
    }

    /// This half's tree in `directory`, which may also be that tree itself.
    pub fn root(self, directory: &Path) -> PathBuf {
        let below = directory.join(self.name());
        let is_tree = |directory: &Path| directory.join("streams").is_dir();
        let is_itself = match Self::BOTH.iter().find(|half| directory.ends_with(half.name())) {
            Some(named) => *named == self,
            None => is_tree(directory),
        };
        if is_itself && !is_tree(&below) { directory.into() } else { below }
    }
}

/// Canonical's streams, the last step of a search path.
pub mod public {
    pub const BOOT_IMAGES: &str = "https://images.maas.io/ephemeral-v3/stable";
    pub const AGENTS: &str = "https://streams.canonical.com/juju/tools";

    pub fn image_ids(stream: &str) -> String {
        let folder = if stream == super::RELEASED { "releases" } else { stream };
        format!("https://cloud-images.ubuntu.com/{folder}")
    }
}

/// Which signatures the user's sources need.
#[derive(Clone, Debug)]
pub struct Keys {
    /// With a keyring, every source must be signed.
    pub keyring: Option<Keyring>,
    pub pinned: PinnedKeys,
    /// If false, only a public source's signatures are checked.
    pub verify: bool,
}

impl Keys {
    pub fn trust(&self) -> Trust {
        match &self.keyring {
            _ if !self.verify => Trust::Unchecked,
            Some(keyring) => Trust::Keyring(keyring.clone()),
            None => Trust::IfSigned(self.pinned.clone()),
        }
    }

    /// A public source is checked whatever the user says about their own.
    fn public_trust(&self) -> Trust {
        Trust::Public(self.keyring.clone().unwrap_or_default(), self.pinned.clone())
    }
}

/// The sources of one half, in the order of Juju's manual.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    /// Our own catalog. Its signatures are for its clients: whoever can write to it is trusted.
    pub catalog: Option<PathBuf>,
    pub metadata_source: Option<PathBuf>,
    pub urls: Vec<Location>,
    pub keystone: Option<Keystone>,
    pub public: Option<Location>,
}

impl Sources {
    pub fn search_path(&self, half: Half, keys: &Keys, fetcher: Fetcher) -> Result<SearchPath> {
        let (url_name, service, public_name) = match half {
            Half::Images => {
                ("image-metadata-url", "product-streams", "default ubuntu cloud images")
            }
            Half::Tools => ("agent-metadata-url", "juju-tools", "default simplestreams"),
        };
        let mut steps = Vec::new();
        let mut add =
            |name: &str, origin, trust| steps.push(Step { name: name.into(), origin, trust });
        if let Some(catalog) = &self.catalog {
            add("catalog", Origin::Own(directory(&catalog.join(half.name()))?), Trust::Unchecked);
        }
        if let Some(source) = &self.metadata_source {
            source.metadata().at(source)?;
            // Either half may be absent.
            let root = half.root(source);
            let origin = if root.exists() { Origin::Given } else { Origin::Own };
            add("local metadata directory", origin(directory(&root)?), keys.trust());
        }
        for url in &self.urls {
            add(url_name, Origin::Given(url.clone()), keys.trust());
        }
        if let Some(keystone) = self.keystone.clone().map(Box::new) {
            add("keystone catalog", Origin::Keystone { keystone, service }, keys.trust());
        }
        if let Some(public) = &self.public {
            add(public_name, Origin::Given(public.clone()), keys.public_trust());
        }
        Ok(SearchPath { steps, fetcher })
    }
}

pub(crate) fn directory(path: &Path) -> Result<Location> {
    std::path::absolute(path).at(path).map(Location::Directory)
}

/// The trees in `directory`: its halves, or itself, which is taken for images unless named `tools`.
pub fn trees(directory: &Path) -> Vec<(Half, PathBuf)> {
    let mut trees: Vec<_> =
        Half::BOTH.into_iter().map(|half| (half, half.root(directory))).collect();
    trees.retain(|(_, root)| root.join("streams").is_dir());
    trees.dedup_by(|a, b| a.1 == b.1);
    trees
}
