//! Finds a kernel and an initrd that belong together, in a stream laid out like MAAS's.

use std::{cmp::Reverse, collections::BTreeMap, fmt};

use super::Lookup;
use crate::{Document, Entry, Filter, Item, Location, Result, Tree, stream_arch};

pub const KERNEL: &str = "boot-kernel";
pub const INITRD: &str = "boot-initrd";

#[derive(Clone, Debug)]
pub struct BootLookup {
    /// A product's `release` (`noble`), its `version` (`24.04`) or one of its `aliases`.
    pub release: String,
    pub arch: String,
    /// Further conditions on the kernel's item, such as `subarch=hwe-24.04`.
    pub filters: Vec<Filter>,
}

/// One version of one product. It has a [`KERNEL`] and an [`INITRD`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootImage {
    pub product: String,
    pub version: String,
    /// By file type. A file with no SHA-256 is left out, as MD5 does not make it safe to boot.
    pub files: BTreeMap<String, BootFile>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootFile {
    pub location: Location,
    pub size: Option<u64>,
    pub sha256: [u8; 32],
}

/// The newest version wins. Among equals it is the generic kernel, then the first product id,
/// which puts a release's own kernel (`ga-`) before a later one (`hwe-`).
type Rank = (String, bool, Reverse<String>);

impl BootLookup {
    fn matches(&self, kernel: &Item) -> bool {
        kernel.text("ftype") == KERNEL
            && is_of(kernel, &self.release, &self.arch)
            && self.filters.iter().all(|filter| filter.matches(kernel))
    }

    fn best(&self, products: &Document, root: &Location) -> Option<(Rank, BootImage)> {
        let items: Vec<_> = products.items().collect();
        let versions = items.chunk_by(|a, b| a.names()[..2] == b.names()[..2]);
        let candidates = versions.filter_map(|items| {
            let kernel = items.iter().find(|item| self.matches(item))?;
            // The kernel that matched comes last, in case the version has several.
            let files: BTreeMap<_, _> =
                items.iter().chain([kernel]).filter_map(|item| file(item, root)).collect();
            let [product, version] =
                [kernel.product_name(), kernel.version_name()].map(String::from);
            let is_generic = matches!(&*kernel.text("kflavor"), "" | "generic");
            let rank = (version.clone(), is_generic, Reverse(product.clone()));
            let is_complete = files.contains_key(KERNEL) && files.contains_key(INITRD);
            is_complete.then_some((rank, BootImage { product, version, files }))
        });
        candidates.max_by(|a, b| a.0.cmp(&b.0))
    }
}

/// `release` is a product's `release`, its `version` or one of its `aliases`.
pub(super) fn is_of(item: &Item, release: &str, arch: &str) -> bool {
    let names = [item.text("release"), item.text("version"), item.text("aliases")];
    let mut names = names.iter().flat_map(|names| names.split(','));
    names.any(|name| name.trim().eq_ignore_ascii_case(release.trim()))
        && stream_arch(&item.text("arch")) == stream_arch(arch)
}

pub(super) fn file(item: &Item, root: &Location) -> Option<(String, BootFile)> {
    let expected = item.expected().ok()?;
    let sha256 = hex::FromHex::from_hex(expected.sha256()?).ok()?;
    let file = BootFile { location: root.join(&item.path()?), size: expected.size, sha256 };
    Some((item.get("ftype")?.into(), file))
}

impl Lookup for BootLookup {
    type Answer = BootImage;

    async fn ask(&self, tree: &Tree) -> Result<Option<BootImage>> {
        // MAAS calls its files `image-ids`. Real ids are told apart by the clouds that they name.
        let may_hold_files = |entry: &Entry| entry.clouds().is_empty();
        let mut candidates = Vec::new();
        let consider = |visit: crate::Visit| {
            visit.map(|(_, document)| candidates.extend(self.best(document, &tree.source.location)))
        };
        tree.walk(may_hold_files, consider).await?;
        Ok(candidates.into_iter().max_by(|a, b| a.0.cmp(&b.0)).map(|(_, image)| image))
    }
}

impl fmt::Display for BootLookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "image with a {KERNEL} and a {INITRD} for release={} arch={}",
            self.release, self.arch
        )?;
        self.filters.iter().try_for_each(|filter| write!(f, " {filter}"))
    }
}
