//! Reads, queries, writes, signs and mirrors simplestreams, the image catalog format of Ubuntu's
//! cloud images, MAAS, LXD and Juju.
//!
//! A *tree* has an index at `streams/v1/index.json` that lists *products files*. Each of those
//! holds products, their versions, and each version's *items*: files, or ids of cloud images.
//!
//! ```
//! use firstlight_simplestreams::Document;
//!
//! let text = r#"{"format": "products:1.0", "products": {"tiny": {"arch": "amd64", "versions": {
//!     "20260101": {"items": {"disk": {"path": "old.img"}}},
//!     "20260201": {"items": {"disk": {"path": "new.img"}}}}}}}"#;
//! let products = Document::parse(text)?;
//! let newest = products.select(&["arch=amd64".parse()?], Some(1));
//! assert_eq!(newest[0].text("path"), "new.img");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | Start at |
//! |---|---|
//! | Read a directory or a web server | [`Source`], then [`Tree::walk`] |
//! | Ask several sources in turn | [`catalog::Sources`], then [`SearchPath::find`] |
//! | Check a whole tree | [`verify`] |
//! | Copy a tree | [`mirror::Mirror`] |
//! | Publish files | [`Publication`] |
//! | Write Juju's metadata | [`juju`] |
//! | Sign | [`Signer`], [`sign_directory`] |
//!
//! The async functions need a Tokio runtime. Whatever writes a tree blocks while it does so.

mod error;
mod format;
pub mod juju;
pub mod openpgp;
mod read;
mod search;
mod write;

pub use error::{Error, Result};
pub use format::{
    FormatError,
    digest::{Algorithm, Expected, Mismatch},
    document::{Document, Format},
    filter::{Filter, FilterError},
    index::{Cloud, Entry},
    item::Item,
    node::Node,
    path::TreePath,
    stream_arch,
};
pub use openpgp::{Keyring, Signer};
pub use read::{
    fetch::Fetcher,
    location::Location,
    source::{MetadataFile, Source, Tree, Visit},
    trust::{CANONICAL_FINGERPRINTS, KEY_SERVER, PinnedKeys, SYSTEM_KEYRING, Trust},
    verify::{Report, verify},
};
pub use search::{
    Found, Lookup, Origin, SearchFailure, SearchPath, Step, boot, catalog, disk, keystone::Keystone,
};
pub use write::{
    edit::Outcome,
    mirror,
    publish::{LXD_METADATA, Publication, Published},
    sign::sign_directory,
};
