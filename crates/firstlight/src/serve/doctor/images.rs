//! Finds a profile's image as the server would, with no machine to name an architecture.

use std::{collections::BTreeSet, fmt};

use firstlight_model::ImageQuery;
use firstlight_server::CatalogConfig;
use firstlight_simplestreams::{Error, boot::BootImage, stream_arch};

pub struct Match {
    pub image: BootImage,
    arch: String,
    /// Each ends with its cure.
    pub warnings: Vec<String>,
}

impl Match {
    /// The file types that `cmdline` uses as plain `{{ image.TYPE_url }}`, and the image lacks.
    pub fn lacks<'a>(&self, cmdline: &'a str) -> BTreeSet<&'a str> {
        // From the first block or comment on, a use may never be reached.
        let certain = ["{%", "{#"].iter().filter_map(|start| cmdline.find(start)).min();
        let actions = cmdline[..certain.unwrap_or(cmdline.len())].split("{{").skip(1);
        let names = actions.filter_map(|it| it.split_once("}}")?.0.trim().strip_prefix("image."));
        let as_name = |ftype: &str| ftype.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        names
            .filter_map(|name| name.strip_suffix("_url").or(name.strip_suffix("_sha256")))
            .filter(|used| as_name(used) == *used)
            .filter(|used| self.image.files.keys().all(|ftype| as_name(ftype) != *used))
            .collect()
    }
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
