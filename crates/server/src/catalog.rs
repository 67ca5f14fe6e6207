//! Where the images that profiles ask for are looked for.

use std::{path::PathBuf, time::Duration};

use firstlight_fleet::boot::Catalog;
use firstlight_model::ImageQuery;
use firstlight_simplestreams::{
    Error, Found, Location, Origin, SearchPath, Trust, boot::BootImage,
};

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
    /// Searches afresh, for `arch` whatever the query says.
    pub async fn find_image(
        &self,
        query: &ImageQuery,
        arch: &str,
    ) -> Result<Found<BootImage>, Error> {
        self.for_fleet().find_image(query, arch).await
    }

    /// For the `firstlight` command. The fleet crate is internal, and may change in any release.
    #[doc(hidden)]
    pub fn for_fleet(&self) -> Catalog {
        let Self { directory, search, trust, refresh } = self.clone();
        Catalog { directory, search, trust, refresh }
    }

    /// The directories on the search path, from which files may be booted.
    pub fn directories(&self) -> Vec<PathBuf> {
        let directories = self.search.steps.iter().filter_map(|step| match &step.origin {
            Origin::Own(Location::Directory(root)) | Origin::Given(Location::Directory(root)) => {
                Some(root.clone())
            }
            _ => None,
        });
        directories.collect()
    }
}
