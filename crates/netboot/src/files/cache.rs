//! The cache in front of upstreams. Everyone who asks for a file at once shares one request.

use std::{path::Path, sync::Arc};

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_model::ByteSize;
use url::Url;

use super::{CacheError, Content, FileError, directory::Directory, download::Download};
use crate::{Source, flight::Flights, upstream::Upstream};

pub struct Cache {
    directory: Arc<Directory>,
    pub(crate) upstream: Arc<Upstream>,
    downloads: Flights<String, Result<Fetched, FileError>>,
}

#[derive(Clone)]
pub enum Fetched {
    Cached(Content),
    /// The cache cannot hold the file, so each caller must stream it for itself.
    NoRoom,
}

impl Cache {
    /// Takes up what an earlier run left in `directory`, which one process may use at a time.
    pub fn open(directory: &Path, capacity: ByteSize) -> Result<Self, CacheError> {
        let directory = Arc::new(Directory::open(directory, capacity.0 as u64)?);
        Ok(Self { directory, upstream: Arc::default(), downloads: Flights::default() })
    }

    /// Returns as soon as the length is known, unless the file must first match `sha256`.
    pub(crate) async fn fetch(
        &self,
        url: &Url,
        sha256: Option<[u8; 32]>,
    ) -> Result<Fetched, FileError> {
        let key = match sha256 {
            Some(sha256) => format!("content {}", hex::encode(sha256)),
            None => format!("url {}", hex::encode(digest(&SHA256, url.as_str().as_bytes()))),
        };
        let (directory, upstream) = (Arc::clone(&self.directory), Arc::clone(&self.upstream));
        let download = Download { directory, upstream, url: url.clone(), key: key.clone(), sha256 };
        self.downloads.join(key, |flight| download.run(flight)).await.unwrap_or_else(|| {
            Err(FileError::Upstream(Source::Url(url.clone()), "the download was cut short".into()))
        })
    }
}
