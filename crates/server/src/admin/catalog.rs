//! What our own catalog holds.

use firstlight_simplestreams::{Document, Error, Item, Location, Source, Trust, catalog::Half};
use serde::Serialize;
use utoipa::ToSchema;

use super::request::{Admin, Problem};
use crate::{
    auth::Access,
    reply::{self, HttpError, Reply},
};

#[derive(Default, Serialize, ToSchema)]
struct Catalog {
    products: Vec<Product>,
    /// Whether it has a signed index. The signature is not checked.
    signed: bool,
}

#[derive(Serialize, ToSchema)]
struct Product {
    name: String,
    release: String,
    arch: String,
    /// The newest.
    version: String,
    /// How many there are.
    versions: usize,
    /// Those of the newest version. A product of cloud image ids has none.
    files: Vec<CatalogFile>,
}

#[derive(Serialize, ToSchema)]
struct CatalogFile {
    ftype: String,
    size: Option<u64>,
    /// Below `/catalog/images/`.
    path: String,
}

/// List the products in `/catalog/images`, in order of name
#[utoipa::path(get, path = "/admin/v1/catalog", tag = "catalog", responses(
    (status = 200, description = "The catalog", body = Catalog),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn list_catalog(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let config = &admin.app.config.catalog;
    let location = Location::Directory(config.directory.join(Half::Images.name()));
    match read(Source { location, trust: Trust::Unchecked, fetcher: config.search.fetcher.clone() })
        .await
    {
        Ok(catalog) => reply::json(&catalog),
        Err(Error::NoIndex { .. }) => reply::json(&Catalog::default()),
        Err(error) => Err(HttpError::failed(&error.to_string())),
    }
}

async fn read(source: Source) -> Result<Catalog, Error> {
    let tree = source.open(None).await?;
    let mut products = Vec::new();
    tree.walk(|_| true, |visit| visit.map(|(_, document)| products.extend(products_of(document))))
        .await?;
    products.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(Catalog { products, signed: tree.is_signed() })
}

fn products_of(document: &Document) -> Vec<Product> {
    let file = |item: &Item| {
        let (ftype, size) = (item.text("ftype").into(), item.text("size").parse().ok());
        Some(CatalogFile { ftype, size, path: item.path()?.to_string() })
    };
    let newest = document.select(&[], Some(1));
    let products = newest.chunk_by(|a, b| a.product_name() == b.product_name()).map(|items| {
        let first = &items[0];
        Product {
            name: first.product_name().into(),
            release: first.text("release").into(),
            arch: first.text("arch").into(),
            version: first.version_name().into(),
            versions: document.root.children[first.product_name()].children.len(),
            files: items.iter().filter_map(file).collect(),
        }
    });
    products.collect()
}
