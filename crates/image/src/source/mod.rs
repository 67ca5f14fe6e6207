//! Where an image's bytes come from: a file, a download, or any reader that can seek.

mod client;
mod download;

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::Path,
    time::Duration,
};

use self::download::Download;
use crate::{Error, bytes::fill};

const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(120);
/// A server that has never answered is more likely a wrong URL than an outage.
const FIRST_REQUEST_TRIES: u32 = 4;

/// An image as it is stored, open for reading.
pub struct Source {
    origin: Origin,
    size: Option<u64>,
}

enum Origin {
    Local(Box<dyn Seekable>),
    Remote(Box<Download>),
}

trait Seekable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Seekable for T {}

impl Source {
    /// Opens a URL or a path.
    pub fn open(location: &OsStr) -> Result<Self, Error> {
        match location.to_str() {
            Some(url) if url.contains("://") => Self::url(url, DOWNLOAD_TIMEOUT),
            _ => Self::file(Path::new(location)),
        }
    }

    pub fn file(path: &Path) -> Result<Self, Error> {
        let file = File::open(path).map_err(Error::Read)?;
        if file.metadata().map_err(Error::Read)?.is_dir() {
            return Err(Error::unsupported("is a directory", "name a file"));
        }
        Self::reader(file)
    }

    /// Starts a download. One that drops is resumed, until nothing new has come for `timeout`.
    pub fn url(url: &str, timeout: Duration) -> Result<Self, Error> {
        Self::download(url, timeout, FIRST_REQUEST_TRIES)
    }

    /// The same, for a URL that is known to be right. The first request, too, waits out an outage.
    pub fn known_url(url: &str, timeout: Duration) -> Result<Self, Error> {
        Self::download(url, timeout, u32::MAX)
    }

    fn download(url: &str, timeout: Duration, first_tries: u32) -> Result<Self, Error> {
        let download = Download::start(url, timeout, first_tries)?;
        Ok(Self { size: download.size(), origin: Origin::Remote(Box::new(download)) })
    }

    pub fn reader(mut reader: impl Read + Seek + Send + 'static) -> Result<Self, Error> {
        let size = reader.seek(SeekFrom::End(0)).map_err(|error| match error.kind() {
            io::ErrorKind::NotSeekable => Error::unsupported("is a pipe", "name a file or a URL"),
            _ => Error::Read(error),
        })?;
        reader.rewind().map_err(Error::Read)?;
        Ok(Self { origin: Origin::Local(Box::new(reader)), size: Some(size) })
    }

    /// A server need not tell.
    pub(crate) fn size(&self) -> Option<u64> {
        self.size
    }

    /// Fills `buffer`, unless the source ends first.
    pub(crate) fn fill(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        match &mut self.origin {
            Origin::Local(reader) => fill(reader, buffer).map_err(Error::Read),
            Origin::Remote(download) => download.fill(buffer),
        }
    }

    pub(crate) fn seek(&mut self, offset: u64) -> Result<(), Error> {
        if self.size.is_some_and(|size| offset > size) {
            return Err(Error::Truncated);
        }
        match &mut self.origin {
            Origin::Local(reader) => {
                _ = reader.seek(SeekFrom::Start(offset)).map_err(Error::Read)?
            }
            Origin::Remote(download) => download.seek(offset),
        }
        Ok(())
    }
}
