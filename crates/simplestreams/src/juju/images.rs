//! The `image-ids` stream: which image a cloud region should start for a release.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    path::Path,
};

use jiff::Timestamp;
use serde_json::json;

use super::{
    RELEASED, Release,
    coverage::{Coverage, choose_content_id},
    todays_version,
};
use crate::{
    Cloud, Document, Entry, Error, Format, Item, Node, Outcome, Result, Signer, Tree, TreePath,
    format::{self, path::check_name},
    search::Lookup,
    write::{disk::Disk, edit::Edit},
};

const DATATYPE: &str = "image-ids";
const CONTENT_ID: &str = "com.ubuntu.cloud:custom";
/// Whatever the stream.
const FILE_NAME: &str = "com.ubuntu.cloud-released-imagemetadata";

/// A product id without its architecture.
fn product_prefix(stream: &str, release: &Release) -> String {
    let suffix = if stream == RELEASED { String::new() } else { format!(".{stream}") };
    format!("com.ubuntu.cloud{suffix}:server:{release}:")
}

#[derive(Clone, Debug)]
pub struct Image {
    pub id: String,
    pub stream: String,
    pub release: Release,
    pub arch: String,
    pub cloud: Cloud,
    /// Empty if not stated, like `root_store`.
    pub virt: String,
    pub root_store: String,
}

impl Image {
    /// Adds the image to the tree at `root`, in place of one with the same product, region,
    /// virtualisation type and storage. It goes into `com.ubuntu.cloud:custom`, unless Juju would
    /// then have to choose between that and another entry of the index.
    pub fn generate(
        &self,
        root: &Path,
        signer: Option<&Signer>,
        now: Timestamp,
    ) -> Result<Outcome> {
        check_name("stream", &self.stream)?;
        check_name("architecture", &self.arch)?;
        if [&self.id, &self.cloud.region, &self.cloud.endpoint].iter().any(|field| field.is_empty())
        {
            return Err(Error::Refused("an image needs an id, a region and an endpoint".into()));
        }
        let mut edit = Edit::new(Disk::lock(root)?);
        let index = edit.index(&TreePath::index2())?;
        let content_id = self.content_id(&index)?;
        let mut content = edit.content(&content_id, DATATYPE, TreePath::metadata(FILE_NAME))?;
        self.add_to(&mut content.products, now);

        // An entry that only `index2` has stays hidden from those who read `index`.
        let is_custom = content_id == CONTENT_ID;
        let is_in_first_index =
            edit.index(&TreePath::index())?.root.children.contains_key(&*content_id);
        let index_path =
            if is_custom || is_in_first_index { TreePath::index() } else { TreePath::index2() };
        let entry = index.entries().find(|entry| entry.content_id == content_id);
        let listed = entry.map(|entry| entry.clouds());
        // An entry that names no cloud serves them all, and must go on doing so.
        if listed.as_ref().is_none_or(|clouds| !clouds.is_empty()) {
            let mut clouds = listed.unwrap_or_default();
            if is_custom {
                self.drop_unused_endpoints(&mut clouds, &content.products);
            }
            if !clouds.contains(&self.cloud) {
                clouds.push(self.cloud.clone());
            }
            let change = |entry: &mut Node| {
                if is_custom {
                    entry.set("cloudname", "custom");
                }
                entry.set("clouds", json!(clouds));
            };
            edit.list(&index_path, &content_id, &change, None)?;
        }
        edit.put_content(&mut content, &index_path, now)?;
        let outcome = edit.commit(signer, now)?;
        if !is_custom {
            tracing::warn!(
                "the image is listed in {content_id}, since Juju would pick at random between \
                 that and {CONTENT_ID}; whatever rewrites {} will drop it",
                content.path
            );
        }
        Ok(outcome)
    }

    fn content_id(&self, index: &Document) -> Result<String> {
        let entries = index.entries().filter(|entry| entry.has_datatype(DATATYPE));
        let entries: Vec<_> = entries.map(Coverage::of).collect();
        let release = product_prefix(&self.stream, &self.release);
        choose_content_id(&entries, CONTENT_ID, &release, &self.cloud)
    }

    fn add_to(&self, products: &mut Document, now: Timestamp) {
        let id = product_prefix(&self.stream, &self.release) + &self.arch;
        let product = products.root.child(&id);
        product.set("version", self.release.to_string());
        product.set("arch", &*self.arch);
        todays_version(product, now);

        let today = format::day(now);
        let virt = stated_or_inherited(&self.virt, "virt", products, &id, &today);
        let root_store = stated_or_inherited(&self.root_store, "root_store", products, &id, &today);
        let place = [self.cloud.region.as_str(), &virt, &root_store];
        let is_replaced = |item: &Item| item.product_name() == id && place_of(item) == place;
        let replaced: Vec<_> =
            products.items().filter(is_replaced).map(|i| i.names().map(String::from)).collect();

        let product = products.root.child(&id);
        for [_, version, item] in replaced {
            product.child(&version).children.shift_remove(item.as_str());
        }
        let version = product.child(&today);
        // Juju names an item by its id alone, and so loses an image that two regions share.
        let mut names =
            [self.id.clone()].into_iter().chain((2..).map(|n| format!("{}-{n}", self.id)));
        let name =
            names.find(|name| !version.children.contains_key(name.as_str())).unwrap_or_default();
        let item = version.child(&name);
        let keys = ["id", "region", "endpoint", "virt", "root_store"];
        let values =
            [&self.id, &self.cloud.region, &self.cloud.endpoint, &self.virt, &self.root_store];
        for (key, value) in keys.into_iter().zip(values).filter(|(_, value)| !value.is_empty()) {
            item.set(key, value.as_str());
        }
    }

    /// Drops an earlier endpoint of this region once no image has it any more.
    fn drop_unused_endpoints(&self, clouds: &mut Vec<Cloud>, products: &Document) {
        let in_region = products.items().filter(|item| item.text("region") == self.cloud.region);
        let endpoints: BTreeSet<_> = in_region.map(|item| item.text("endpoint")).collect();
        clouds.retain(|cloud| {
            cloud.region != self.cloud.region
                || endpoints.contains(&*cloud.endpoint)
                || endpoints.contains("")
        });
    }
}

/// Other tools move a field that all items share to a higher level, where a new item inherits it.
fn stated_or_inherited(
    stated: &str,
    key: &str,
    products: &Document,
    product: &str,
    version: &str,
) -> String {
    if !stated.is_empty() {
        return stated.to_owned();
    }
    let product = products.root.children.get(product);
    let version = product.and_then(|product| product.children.get(version));
    let mut levels = [version, product, Some(&products.root)].into_iter().flatten();
    levels.find_map(|level| level.text(key)).unwrap_or_default().into_owned()
}

fn place_of<'d>(item: &Item<'d>) -> [std::borrow::Cow<'d, str>; 3] {
    ["region", "virt", "root_store"].map(|key| item.text(key))
}

/// Finds the ids of the newest image for each architecture, virtualisation type and storage.
#[derive(Clone, Debug)]
pub struct ImageLookup {
    pub stream: String,
    pub release: Release,
    pub arch: Option<String>,
    pub cloud: Cloud,
}

impl Lookup for ImageLookup {
    type Answer = Vec<String>;

    async fn ask(&self, tree: &Tree) -> Result<Option<Vec<String>>> {
        let prefix = product_prefix(&self.stream, &self.release);
        let is_product = |id: &str| {
            id.strip_prefix(&prefix)
                .is_some_and(|arch| self.arch.as_ref().is_none_or(|own| own == arch))
        };
        let wanted = |entry: &Entry| {
            entry.has_datatype(DATATYPE)
                && entry.serves(&self.cloud)
                && entry.products().iter().any(|id| is_product(id))
        };
        let mut newest = BTreeMap::new();
        let mut files = Vec::new();
        tree.walk(wanted, |visit| {
            let (file, document) = visit?;
            if document.format() == Format::Products {
                files.push(file.path.to_string());
            }
            for item in document.items().filter(|item| is_product(item.product_name())) {
                let (Some(id), true) = (item.get("id"), item.text("region") == self.cloud.region)
                else {
                    continue;
                };
                let kind = (item.product_name().to_owned(), place_of(&item).map(String::from));
                let candidate = (item.version_name().to_owned(), id.into_owned());
                let best = newest.entry(kind).or_insert_with(|| candidate.clone());
                *best = candidate.max(best.clone());
            }
            Ok(())
        })
        .await?;
        if files.len() > 1 {
            let files = files.join(" and ");
            tracing::warn!("{files} each match, and Juju reads only one of them, at random");
        }
        let ids: BTreeSet<_> = newest.into_values().map(|(_, id)| id).collect();
        Ok((!ids.is_empty()).then(|| ids.into_iter().collect()))
    }
}

impl fmt::Display for ImageLookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, arch) = (product_prefix(&self.stream, &self.release), self.arch.as_deref());
        write!(f, "image of {prefix}{} in region {:?}", arch.unwrap_or("*"), self.cloud.region)?;
        if self.cloud.endpoint.is_empty() {
            Ok(())
        } else {
            write!(f, " at {}", self.cloud.endpoint)
        }
    }
}
