//! Finds a profile's image as the server would, with no machine to name an architecture.

use std::fmt;

use firstlight_model::ImageQuery;
use firstlight_server::CatalogConfig;
use firstlight_simplestreams::{Error, boot::BootImage, stream_arch};

pub struct Match {
    pub image: BootImage,
    arch: String,
    /// Each ends with its cure.
    pub warnings: Vec<String>,
}

impl fmt::Display for Match {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} version {} ({})", self.image.product, self.image.version, self.arch)
    }
}

/// The error ends with its cure.
pub async fn find(catalog: &CatalogConfig, query: &ImageQuery) -> Result<Match, String> {
    let error = match find_for(catalog, query, query.arch.as_deref().unwrap_or("amd64")).await {
        Ok(found) => return Ok(found),
        Err(error) => error,
    };
    let Error::Search(failure) = error else {
        return Err(format!("{error}; correct the `source` of its `image`"));
    };
    if query.arch.is_none()
        && !failure.is_cut_short
        && let Ok(mut found) = find_for(catalog, query, "arm64").await
    {
        let cure = "publish one for amd64, or give its `image` an `arch`";
        found.warnings.push(format!("only arm64 machines find an image; {cure}"));
        return Ok(found);
    }
    let cure = match (failure.is_cut_short, failure.is_outage) {
        (true, _) => "repair that source or its signature, or use another source",
        (_, true) => {
            "let this host reach the source, or fill the catalog with `firstlight streams`"
        }
        _ => "correct its `image`, or publish one with `firstlight streams add` or `mirror`",
    };
    Err(format!("{failure:#}; {cure}"))
}

async fn find_for(catalog: &CatalogConfig, query: &ImageQuery, arch: &str) -> Result<Match, Error> {
    let arch = stream_arch(arch);
    let found = catalog.find_image(query, &arch).await?;
    let cure = "let this host reach it, or take it off the search path";
    let warnings = found.warnings.iter().map(|outage| format!("passed over {outage}; {cure}"));
    Ok(Match { image: found.answer, arch, warnings: warnings.collect() })
}
