//! The image catalog: its files under `/catalog/`, and the images that profiles ask for.

mod files;
mod images;

use std::{path::PathBuf, time::Duration};

pub(crate) use files::ROUTE_PREFIX;
use firstlight_model::ImageQuery;
use firstlight_simplestreams::{
    Error, Filter, Found, Location, Origin, SearchPath, Step, Trust,
    boot::{BootImage, BootLookup},
};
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
    /// Searches afresh, for `arch` whatever the query says.
    pub async fn find_image(
        &self,
        query: &ImageQuery,
        arch: &str,
    ) -> Result<Found<BootImage>, Error> {
        let mut path = self.search.clone();
        if let Some(source) = &query.source {
            let (name, origin) = ("its source".into(), Origin::Given(source.parse()?));
            path.steps = vec![Step { name, origin, trust: self.trust.clone() }];
        }
        let filters = query.fields.iter().map(|(key, value)| Filter::equals(key, value)).collect();
        let lookup = BootLookup { release: query.release.clone(), arch: arch.to_owned(), filters };
        Ok(path.find(&lookup).await?)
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
