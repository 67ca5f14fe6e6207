//! Finds a whole disk's image, in a stream laid out like that of Ubuntu's cloud images.

use std::{cmp::Reverse, fmt};

use super::{
    Lookup,
    boot::{BootFile, file, is_of},
};
use crate::{Entry, Filter, Item, Location, Result, Tree};

/// What Ubuntu's streams call a bootable disk, and then what LXD's do.
const FILE_TYPES: [&str; 2] = ["disk1.img", "disk-kvm.img"];

#[derive(Clone, Debug)]
pub struct DiskLookup {
    release: String,
    arch: String,
    filters: Vec<Filter>,
}

/// The newest version wins, and then the first product id.
type Rank = (String, Reverse<String>);

impl DiskLookup {
    /// The arguments are as for a [`BootLookup`](super::boot::BootLookup).
    pub fn new(release: String, arch: String, filters: Vec<Filter>) -> Self {
        Self { release, arch, filters }
    }

    fn candidate(&self, item: &Item, root: &Location) -> Option<(Rank, BootFile)> {
        let (ftype, file) = file(item, root)?;
        let matches = FILE_TYPES.contains(&ftype.as_str())
            && is_of(item, &self.release, &self.arch)
            && self.filters.iter().all(|filter| filter.matches(item));
        let rank = (item.version_name().to_owned(), Reverse(item.product_name().to_owned()));
        matches.then_some((rank, file))
    }
}

impl Lookup for DiskLookup {
    type Answer = BootFile;

    async fn ask(&self, tree: &Tree) -> Result<Option<BootFile>> {
        let may_hold_files = |entry: &Entry| entry.clouds().is_empty();
        let mut candidates = Vec::new();
        let consider = |visit: crate::Visit| {
            visit.map(|(_, products)| {
                let items = products.items();
                candidates
                    .extend(items.filter_map(|it| self.candidate(&it, &tree.source.location)));
            })
        };
        tree.walk(may_hold_files, consider).await?;
        Ok(candidates.into_iter().max_by(|a, b| a.0.cmp(&b.0)).map(|(_, file)| file))
    }
}

impl fmt::Display for DiskLookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "image with a {} for release={} arch={}",
            FILE_TYPES[0], self.release, self.arch
        )?;
        self.filters.iter().try_for_each(|filter| write!(f, " {filter}"))
    }
}
