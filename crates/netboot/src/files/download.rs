//! One trip to an upstream: revalidate the copy that the cache has, or fetch a new one.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Write},
    sync::Arc,
    time::Duration,
};

use aws_lc_rs::digest::{self, SHA256};
use bytes::Bytes;
use firstlight_model::ByteSize;
use http::{HeaderName, Method, StatusCode, header};
use nix::sys::statvfs::fstatvfs;
use reqwest::Response;
use tokio::{sync::watch, task::spawn_blocking, time::timeout};
use url::Url;

use super::{
    Content, Fetched, FileError, check_digest,
    shelf::{Entry, Label, Shelf, Slot},
};
use crate::{
    Source,
    flight::Flight,
    upstream::{Upstream, explain},
};

/// A file with no `ETag` or `Last-Modified` cannot be revalidated. It serves this long, so that
/// machines which start together share it even if it arrives before the last of them asks.
const UNVALIDATED_LIFE: Duration = Duration::from_secs(2);

/// A mirror that takes longer than this to say whether a copy is current counts as down.
const REVALIDATION_TIMEOUT: Duration = Duration::from_secs(15);

type Outcome = Result<Fetched, FileError>;

pub struct Download {
    pub shelf: Arc<Shelf>,
    pub upstream: Arc<Upstream>,
    pub url: Url,
    pub key: String,
    pub sha256: Option<[u8; 32]>,
}

enum Answer {
    Current(Content),
    New(Response),
}

impl Download {
    pub async fn run(self, flight: Flight<String, Outcome>) {
        let (progress, arrived) = watch::channel(0);
        let mut is_streamed = false;
        let outcome = match self.ask().await {
            Ok(Answer::Current(content)) => Ok(Fetched::Cached(content)),
            Ok(Answer::New(response)) => {
                let stream = |file, length| {
                    let content = Content { file, length, arrived: Some(arrived) };
                    flight.publish(Ok(Fetched::Cached(content)));
                    is_streamed = true;
                };
                self.store(response, stream, &progress).await
            }
            Err(error) => Err(error),
        };
        // Readers get the last bytes only now, so one that asks again finds the cache up to date.
        flight.finish(outcome.clone());
        match outcome {
            Ok(Fetched::Cached(content)) => _ = progress.send(content.length),
            // Those who are already being sent the file see only that it stops.
            Err(error) if is_streamed => tracing::warn!("{error}"),
            _ => {}
        }
    }

    async fn ask(&self) -> Result<Answer, FileError> {
        let Some((Entry { label, downloaded, .. }, file)) = self.shelf.get(&self.key) else {
            return self.ask_afresh().await;
        };
        let copy = Content { file: file.into(), length: label.length, arrived: None };
        let copy = Ok(Answer::Current(copy));
        let (condition, validator) = match (label.etag, label.last_modified) {
            _ if self.sha256.is_some() => return copy,
            (Some(etag), _) => (header::IF_NONE_MATCH, etag),
            (_, Some(date)) => (header::IF_MODIFIED_SINCE, date),
            _ if downloaded.is_some_and(|at| at.elapsed() < UNVALIDATED_LIFE) => return copy,
            // It may have been made for one boot, so it does not stand in during an outage either.
            _ => return self.ask_afresh().await,
        };
        let request = self.upstream.request(Method::GET, &self.url).header(condition, validator);
        let outage = match timeout(REVALIDATION_TIMEOUT, request.send()).await {
            Ok(Ok(response)) if response.status() == StatusCode::NOT_MODIFIED => return copy,
            Ok(Ok(response)) if !response.status().is_server_error() => return self.anew(response),
            Ok(Ok(response)) => format!("answered {}", response.status()),
            Ok(Err(error)) => explain(error),
            Err(_) => format!("no answer in {REVALIDATION_TIMEOUT:?}"),
        };
        tracing::warn!("{}; serving the cached copy", self.failed(outage));
        copy
    }

    async fn ask_afresh(&self) -> Result<Answer, FileError> {
        let response = self.upstream.request(Method::GET, &self.url).send().await;
        self.anew(response.map_err(|error| self.failed(explain(error)))?)
    }

    /// Whatever `response` says, the copy that the cache had is out of date.
    fn anew(&self, response: Response) -> Result<Answer, FileError> {
        self.shelf.remove(&self.key);
        match response.status() {
            StatusCode::OK => Ok(Answer::New(response)),
            status => Err(self.failed(format!("answered {status}"))),
        }
    }

    /// Calls `stream` if the file may be served while it arrives.
    async fn store(
        &self,
        mut response: Response,
        stream: impl FnOnce(Arc<File>, u64),
        progress: &watch::Sender<u64>,
    ) -> Outcome {
        let mut slot = match self.shelf.start() {
            Ok(slot) => slot,
            Err(error) => return self.no_room(format!("the cache cannot be written: {error}")),
        };
        let too_large = || {
            let capacity = ByteSize(self.shelf.capacity.try_into().unwrap_or(usize::MAX));
            self.no_room(format!("it does not fit in {capacity} (--file-cache-size)"))
        };
        let mut streamed_length = 0;
        match response.content_length() {
            Some(length) if !slot.reserve(length) => return too_large(),
            Some(length) if free_space(&slot.file) < length.into() => {
                return self.no_room("the cache's disk is full");
            }
            Some(length @ 1..) if self.sha256.is_none() => {
                stream(Arc::clone(&slot.file), length);
                streamed_length = length;
            }
            _ => {}
        }
        let mut hasher = self.sha256.map(|_| digest::Context::new(&SHA256));
        let mut length = 0;
        while let Some(chunk) = response.chunk().await.map_err(|e| self.failed(explain(e)))? {
            length += chunk.len() as u64;
            if !slot.reserve(length) {
                return too_large();
            }
            hasher = append(Arc::clone(&slot.file), chunk, hasher)
                .await
                .map_err(|error| self.failed(format!("the cache cannot be written: {error}")))?;
            if length < streamed_length {
                progress.send_replace(length);
            }
        }
        if let (Some(hasher), Some(expected)) = (hasher, &self.sha256) {
            check_digest(self.source(), hasher.finish().as_ref(), expected)?;
        }
        let content = Content { file: Arc::clone(&slot.file), length, arrived: None };
        self.keep(slot, length, &response);
        Ok(Fetched::Cached(content))
    }

    fn keep(&self, slot: Slot, length: u64, response: &Response) {
        let header = |name: HeaderName| Some(response.headers().get(name)?.to_str().ok()?.into());
        let (etag, last_modified) = (header(header::ETAG), header(header::LAST_MODIFIED));
        let policy: String = header(header::CACHE_CONTROL).unwrap_or_default();
        let says = |directive| policy.to_ascii_lowercase().contains(directive);
        let can_revalidate = etag.is_some() || last_modified.is_some();
        if self.sha256.is_none() && (says("no-store") || says("no-cache") && !can_revalidate) {
            return;
        }
        let persist = slot.keep(Label { key: self.key.clone(), length, etag, last_modified });
        spawn_blocking(|| {
            persist().inspect_err(|error| tracing::warn!("cannot save a cached file: {error}"))
        });
    }

    fn no_room(&self, why: impl Display) -> Outcome {
        if self.sha256.is_some() {
            return Err(self.failed(format!("it must be cached to be checked, but {why}")));
        }
        tracing::warn!("passing {} through uncached: {why}", self.source());
        Ok(Fetched::NoRoom)
    }

    fn failed(&self, why: String) -> FileError {
        FileError::Upstream(self.source(), why)
    }

    fn source(&self) -> Source {
        Source::Url(self.url.clone())
    }
}

fn free_space(file: &File) -> u128 {
    // A file system that keeps no count reports no blocks at all.
    let disk = fstatvfs(file).ok().filter(|disk| disk.blocks() > 0);
    // Blocks are counted in fragments. The "block size" is only the best size for a write.
    disk.map_or(u128::MAX, |disk| {
        u128::from(disk.blocks_available()) * u128::from(disk.fragment_size())
    })
}

async fn append(
    file: Arc<File>,
    chunk: Bytes,
    mut hasher: Option<digest::Context>,
) -> io::Result<Option<digest::Context>> {
    spawn_blocking(move || {
        hasher.iter_mut().for_each(|hasher| hasher.update(&chunk));
        (&*file).write_all(&chunk).map(|()| hasher)
    })
    .await?
}
