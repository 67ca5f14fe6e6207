//! Asks the search path for the image that a profile describes.

use std::{path::PathBuf, time::Duration};

use firstlight_model::ImageQuery;
use firstlight_simplestreams::{
    Error, Filter, Found, Origin, SearchPath, Step, Trust,
    boot::{BootFile, BootImage, BootLookup},
    disk::DiskLookup,
};

/// Where images are looked for. The flags of `firstlight serve` describe each value.
#[derive(Clone)]
pub struct Catalog {
    pub directory: PathBuf,
    pub search: SearchPath,
    pub trust: Trust,
    pub refresh: Duration,
}

impl Catalog {
    /// Searches afresh for a kernel and an initrd, for `arch` whatever the query says.
    pub async fn find_image(
        &self,
        query: &ImageQuery,
        arch: &str,
    ) -> Result<Found<BootImage>, Error> {
        let (release, arch) = (query.release.clone(), arch.to_owned());
        let lookup = BootLookup { release, arch, filters: filters(query) };
        Ok(self.search_path(query)?.find(&lookup).await?)
    }

    /// Likewise, for a whole disk.
    pub async fn find_disk(
        &self,
        query: &ImageQuery,
        arch: &str,
    ) -> Result<Found<BootFile>, Error> {
        let lookup = DiskLookup::new(query.release.clone(), arch.to_owned(), filters(query));
        Ok(self.search_path(query)?.find(&lookup).await?)
    }

    fn search_path(&self, query: &ImageQuery) -> Result<SearchPath, Error> {
        let mut path = self.search.clone();
        if let Some(source) = &query.source {
            let (name, origin) = ("its source".into(), Origin::Given(source.parse()?));
            path.steps = vec![Step { name, origin, trust: self.trust.clone() }];
        }
        Ok(path)
    }
}

fn filters(query: &ImageQuery) -> Vec<Filter> {
    query.fields.iter().map(|(key, value)| Filter::equals(key, value)).collect()
}
