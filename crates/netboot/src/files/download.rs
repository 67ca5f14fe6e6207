//! One trip to an upstream: revalidate the copy that the cache has, or fetch a new one.

use std::{fmt::Display, sync::Arc, time::Duration};

use aws_lc_rs::digest::{self, SHA256};
use firstlight_model::ByteSize;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use reqwest::Response;
use tokio::{sync::watch, time::timeout};
use url::Url;

use super::{
    Content, Fetched, FileError, OpenFile, check_digest,
    directory::{Directory, Entry, Label, Slot},
    policy,
    writer::{WriteError, Writer},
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
    pub directory: Arc<Directory>,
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
        let Some((entry, file)) = self.with_entry(Directory::get).await? else {
            return self.ask_afresh().await;
        };
        let Entry { label, downloaded, .. } = entry;
        let copy = Ok(Answer::Current(Content { file, length: label.length, arrived: None }));
        let (condition, validator) = match (&label.etag, &label.last_modified) {
            _ if self.sha256.is_some() => return copy,
            (Some(etag), _) => (header::IF_NONE_MATCH, etag),
            (_, Some(date)) => (header::IF_MODIFIED_SINCE, date),
            _ if downloaded.is_some_and(|at| at.elapsed() < UNVALIDATED_LIFE) => return copy,
            // It may have been made for one boot, so it does not stand in during an outage either.
            _ => return self.ask_afresh().await,
        };
        let Ok(validator) = HeaderValue::try_from(validator) else {
            return self.ask_afresh().await;
        };
        let request = self.upstream.get(&self.url, HeaderMap::from_iter([(condition, validator)]));
        let outage = match timeout(REVALIDATION_TIMEOUT, request).await {
            Ok(Ok(response)) if response.status() == StatusCode::NOT_MODIFIED => {
                if !policy::confirms(&label, &self.url, response.url(), response.headers()) {
                    return self.ask_afresh().await;
                }
                self.note_confirmation(&response).await?;
                return copy;
            }
            Ok(Ok(response)) if policy::is_outage(response.status()) => {
                format!("answered {}", response.status())
            }
            Ok(Ok(response)) => return self.anew(response).await,
            Ok(Err(why)) => why,
            Err(_) => format!("no answer in {REVALIDATION_TIMEOUT:?}"),
        };
        if !policy::may_serve_in_outage(&label) {
            return Err(self.failed(format!("{outage}, and its Cache-Control forbids the copy")));
        }
        tracing::warn!("{}; serving the cached copy", self.failed(outage));
        copy
    }

    /// The headers of a 304 replace the stored ones (RFC 9111, section 4.3.4).
    async fn note_confirmation(&self, response: &Response) -> Result<(), FileError> {
        if !response.headers().contains_key(header::CACHE_CONTROL) {
            return Ok(());
        }
        let time = policy::must_revalidate_at(response.headers(), policy::unix_time());
        self.with_entry(move |directory, key| directory.set_must_revalidate_at(key, time)).await
    }

    async fn ask_afresh(&self) -> Result<Answer, FileError> {
        let response = self.upstream.get(&self.url, HeaderMap::new()).await;
        self.anew(response.map_err(|why| self.failed(why))?).await
    }

    /// Unless `response` tells of an outage, the copy that the cache had is out of date.
    async fn anew(&self, response: Response) -> Result<Answer, FileError> {
        if !policy::is_outage(response.status()) {
            self.with_entry(Directory::remove).await?;
        }
        match response.status() {
            StatusCode::OK => Ok(Answer::New(response)),
            status => Err(self.failed(format!("answered {status}"))),
        }
    }

    /// Calls `stream` if the file may be served while it arrives.
    async fn store(
        &self,
        mut response: Response,
        stream: impl FnOnce(Arc<OpenFile>, u64),
        progress: &watch::Sender<u64>,
    ) -> Outcome {
        let announced = response.content_length();
        let hasher = self.sha256.map(|_| digest::Context::new(&SHA256));
        let directory = Arc::clone(&self.directory);
        let mut writer =
            match self.on_disk(move || Writer::start(&directory, announced, hasher)).await? {
                Ok(writer) => writer,
                Err(error) => return self.no_room(self.describe(&error)),
            };
        let streamed_length = announced.filter(|_| self.sha256.is_none()).unwrap_or(0);
        if streamed_length > 0 {
            stream(Arc::clone(&writer.slot.file), streamed_length);
        }
        let ended = loop {
            let chunk = match response.chunk().await {
                Ok(Some(chunk)) => chunk,
                Ok(None) => break self.check_digest(&mut writer),
                Err(error) => break Err(self.failed(explain(error))),
            };
            writer = match self.on_disk(move || writer.append(&chunk)).await? {
                Ok(writer) => writer,
                Err(error @ WriteError::TooLarge) => return self.no_room(self.describe(&error)),
                Err(error) => return Err(self.failed(self.describe(&error))),
            };
            if writer.length < streamed_length {
                progress.send_replace(writer.length);
            }
        };
        let Writer { slot, length, .. } = writer;
        let content = Content { file: Arc::clone(&slot.file), length, arrived: None };
        match self.label(length, &response).filter(|_| ended.is_ok()) {
            Some(label) => self.keep(slot, label).await?,
            None => self.on_disk(|| drop(slot)).await?,
        }
        ended.map(|()| Fetched::Cached(content))
    }

    fn check_digest(&self, writer: &mut Writer) -> Result<(), FileError> {
        let Some((hasher, expected)) = writer.hasher.take().zip(self.sha256) else { return Ok(()) };
        check_digest(self.source(), hasher.finish().as_ref(), &expected)
    }

    /// `None` for a file that may not be kept. One that is known by its hash never goes stale.
    fn label(&self, length: u64, response: &Response) -> Option<Label> {
        if self.sha256.is_some() {
            return Some(Label { key: self.key.clone(), length, ..Label::default() });
        }
        policy::label(&self.key, length, response.url(), response.headers())
    }

    async fn keep(&self, slot: Slot, label: Label) -> Result<(), FileError> {
        let persist = self.on_disk(|| slot.keep(label)).await?;
        let disk = self.directory.disk.clone();
        tokio::spawn(async move {
            if let Err(error) = disk.run(persist).await.flatten() {
                tracing::warn!("cannot save a cached file: {error}");
            }
        });
        Ok(())
    }

    /// Calls `call` with the directory and this download's key, off the workers.
    async fn with_entry<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Directory, &str) -> T + Send + 'static,
    ) -> Result<T, FileError> {
        let (directory, key) = (Arc::clone(&self.directory), self.key.clone());
        self.on_disk(move || call(&directory, &key)).await
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, FileError> {
        let result = self.directory.disk.run(call).await;
        result.map_err(|error| self.failed(format!("the cache failed: {error}")))
    }

    fn describe(&self, error: &WriteError) -> String {
        match error {
            WriteError::TooLarge => {
                let capacity = ByteSize(self.directory.capacity.try_into().unwrap_or(usize::MAX));
                format!("it does not fit in {capacity} (--file-cache-size)")
            }
            WriteError::DiskFull => "the cache's disk is full".to_owned(),
            WriteError::Io(error) => format!("the cache cannot be written: {error}"),
        }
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
