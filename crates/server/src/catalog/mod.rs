//! The image catalog: its files under `/catalog/`, and the images that profiles ask for.

mod files;
mod images;

use std::{path::PathBuf, time::Duration};

pub(crate) use files::ROUTE_PREFIX;
use firstlight_simplestreams::{Location, Origin, SearchPath, Trust};
pub(crate) use images::{Image, Images};

/// The flags of `firstlight serve` describe each value.
#[derive(Clone)]
pub struct CatalogConfig {
    /// Holds `images/` and `tools/`.
    pub directory: PathBuf,
    pub search: SearchPath,
    /// For a source that a profile names.
    pub trust: Trust,
    pub refresh: Duration,
}

impl CatalogConfig {
    /// The directories on the search path, from which files may be booted.
    pub(crate) fn directories(&self) -> Vec<PathBuf> {
        let directories = self.search.steps.iter().filter_map(|step| match &step.origin {
            Origin::Own(Location::Directory(root)) | Origin::Given(Location::Directory(root)) => {
                Some(root.clone())
            }
            _ => None,
        });
        directories.collect()
    }
}
