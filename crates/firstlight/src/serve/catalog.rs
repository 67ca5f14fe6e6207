//! The flags by which `firstlight serve` fills its catalog and finds images.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::Args;
use firstlight_server::CatalogConfig;
use firstlight_simplestreams::{
    Location,
    catalog::{self, Half, Sources, public},
};

use crate::{
    config::values::{OrBlank, all_given, duration, given},
    streams::flags::{PublicFlags, ReadFlags, catalog_of, keystone},
};

#[derive(Args)]
#[command(next_help_heading = "Image catalog")]
pub struct CatalogFlags {
    /// Copy the images/ and tools/ of this directory into the catalog at start
    #[arg(long, value_name = "DIR")]
    metadata_source: Option<OrBlank<PathBuf>>,
    /// Where to look for a profile's image after the catalog
    #[arg(long, value_name = "URLS", value_delimiter = ',')]
    image_metadata_url: Vec<OrBlank<Location>>,
    /// How long an image that was found on the web counts as the newest
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    image_refresh: Duration,
    /// The region whose Keystone endpoint to use [default: $OS_REGION_NAME]
    #[arg(long)]
    region: Option<OrBlank<String>>,
    #[command(flatten)]
    public: PublicFlags,
    #[command(flatten)]
    read: ReadFlags,
}

impl CatalogFlags {
    /// Takes `--metadata-source` in.
    pub async fn config(&self, data_dir: &Path) -> anyhow::Result<CatalogConfig> {
        let config = self.searching(data_dir, None)?;
        if let Some(source) = given(&self.metadata_source) {
            let CatalogConfig { directory, trust, search, .. } = &config;
            let imported = catalog::import(&source, directory, trust, &search.fetcher).await;
            for (half, changes) in imported.context("cannot take in --metadata-source")? {
                let (tree, copied) = (half.name(), changes.downloads.len());
                tracing::info!(
                    tree,
                    copied,
                    removed = changes.removals.len(),
                    "took in --metadata-source"
                );
                if changes.loses_signature {
                    tracing::warn!(
                        tree,
                        "the catalog holds more than --metadata-source, so the signatures from there \
                         do not cover it; sign it with `firstlight streams sign`"
                    );
                }
            }
        }
        Ok(config)
    }

    /// Copies nothing. If `would_import`, `--metadata-source` is searched where it lies.
    pub fn preview(&self, data_dir: &Path, would_import: bool) -> anyhow::Result<CatalogConfig> {
        let Some(source) = given(&self.metadata_source).filter(|_| would_import) else {
            return self.searching(data_dir, None);
        };
        let (has_tree, shown) = (!catalog::trees(&source).is_empty(), source.display());
        ensure!(has_tree, "--metadata-source {shown} has no images/streams or tools/streams");
        let mut config = self.searching(data_dir, Some(source))?;
        // It goes before the catalog, whose copy of it may be out of date.
        config.search.steps.swap(0, 1);
        Ok(config)
    }

    fn searching(
        &self,
        data_dir: &Path,
        metadata_source: Option<PathBuf>,
    ) -> anyhow::Result<CatalogConfig> {
        let directory = std::path::absolute(catalog_of(Some(data_dir)))?;
        let keys = self.read.keys()?;
        let sources = Sources {
            catalog: Some(directory.clone()),
            metadata_source,
            urls: all_given(&self.image_metadata_url),
            keystone: keystone(given(&self.region).as_deref()),
            public: self.public.location(public::BOOT_IMAGES)?,
        };
        let search = sources.search_path(Half::Images, &keys, self.read.fetcher())?;
        Ok(CatalogConfig { directory, search, trust: keys.trust(), refresh: self.image_refresh })
    }
}
