//! Finds a profile's disk image and its digest, and checks the one against the other. So a wrong
//! image is known before any disk is touched.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use firstlight_model::{
    ImageQuery,
    install::{Checksum, DiskImage, ImageDigest, InstallSetting},
    text,
};
use firstlight_netboot::{FileError, LocalFiles, Source};
use firstlight_simplestreams::{Error, Found, Location, boot::BootFile, stream_arch};
use quick_cache::sync::Cache;
use tokio::task::spawn_blocking;

use super::{
    downloads::{Downloads, expected, without_place},
    jobs::{Jobs, Progress, Readiness, Wait},
};
use crate::catalog::Catalog;

const MAX_LIST_SIZE: u64 = 4 << 20;
const MAX_VERIFIED_FILES: usize = 1024;
/// For a result that took no trip to the web, or for which that trip has just failed.
const SHORT_LIFE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub(crate) struct ReadyImage {
    /// A URL only if there is no digest to check it by.
    pub source: Source,
    pub digest: Option<ImageDigest>,
}

/// What is known of an image before it is read.
struct Description {
    source: Source,
    digest: Option<ImageDigest>,
    size: Option<u64>,
    /// Some server had to be asked for this.
    is_from_web: bool,
}

struct Fault {
    reason: String,
    /// A server could not be reached.
    is_outage: bool,
}

/// Changes whenever a file's content may have.
type FileVersion = ([u64; 3], [i64; 2]);

pub(super) struct DiskImages {
    jobs: Jobs<(DiskImage, Option<Checksum>, String), ReadyImage>,
    finder: Arc<Finder>,
}

struct Finder {
    catalog: Catalog,
    local_files: LocalFiles,
    downloads: Downloads,
    verified: Cache<(FileVersion, ImageDigest), ()>,
}

impl From<String> for Fault {
    fn from(reason: String) -> Self {
        Self { reason, is_outage: false }
    }
}

impl DiskImages {
    pub fn new(catalog: Catalog, local_files: LocalFiles, downloads: Downloads) -> Self {
        let verified = Cache::new(MAX_VERIFIED_FILES);
        Self {
            jobs: Jobs::new(),
            finder: Finder { catalog, local_files, downloads, verified }.into(),
        }
    }

    pub async fn get(
        &self,
        setting: &InstallSetting,
        arch: &str,
        wait: Wait,
    ) -> Readiness<ReadyImage> {
        let key = (setting.image.clone(), setting.checksum.clone(), arch.to_owned());
        let work = |progress, earlier| {
            let (finder, setting, arch) = (self.finder.clone(), setting.clone(), arch.to_owned());
            async move {
                let ready = finder.make_ready(&setting, &arch, &progress, earlier).await;
                ready.map_err(|reason| format!("cannot use {}: {reason}", setting.image))
            }
        };
        self.jobs.get(key, wait, work).await
    }
}

impl Finder {
    async fn make_ready(
        &self,
        setting: &InstallSetting,
        arch: &str,
        progress: &Progress,
        earlier: Option<ReadyImage>,
    ) -> Result<(ReadyImage, Duration), String> {
        progress.step(format!("looking up {}", setting.image));
        let description = describe(setting, arch, &self.catalog, &self.local_files).await;
        let Description { source, digest, size, is_from_web } = match (description, earlier) {
            (Ok(description), _) => description,
            (Err(Fault { reason, is_outage: true }), Some(earlier)) if is_at_hand(&earlier) => {
                tracing::warn!("keeping the image found earlier; {reason}");
                return Ok((earlier, SHORT_LIFE));
            }
            (Err(fault), _) => return Err(fault.reason),
        };
        let source = match (source, &digest) {
            (source, None) => source,
            (Source::Path(path), Some(digest)) => {
                progress.step(format!("checking {}", setting.image));
                self.verify(&path, digest).await?;
                Source::Path(path)
            }
            (Source::Url(url), Some(digest)) => {
                progress.step(format!("fetching {}", setting.image));
                Source::Path(
                    self.downloads.fetch(&Location::Web(url), digest, size, progress).await?,
                )
            }
        };
        let life = if is_from_web { self.catalog.refresh.max(SHORT_LIFE) } else { SHORT_LIFE };
        Ok((ReadyImage { source, digest }, life))
    }

    async fn verify(&self, path: &Path, digest: &ImageDigest) -> Result<(), String> {
        let about = path.metadata().map_err(|error| error.to_string())?;
        let version =
            ([about.dev(), about.ino(), about.len()], [about.ctime(), about.ctime_nsec()]);
        let check = async {
            let (file, expected) = (Location::Directory(path.into()), expected(digest, None));
            self.catalog.search.fetcher.check(&file, &expected).await.map_err(without_place)
        };
        self.verified.get_or_insert_async(&(version, digest.clone()), check).await
    }
}

fn is_at_hand(image: &ReadyImage) -> bool {
    matches!(&image.source, Source::Path(path) if path.is_file())
}

/// Finds the image and its digest, and reads neither it nor anything else that is large. Gives where
/// it is, and whether it has a digest.
pub async fn check_image(
    setting: &InstallSetting,
    arch: &str,
    catalog: &Catalog,
    local_files: &LocalFiles,
) -> Result<(Source, bool), String> {
    let found =
        describe(setting, arch, catalog, local_files).await.map_err(|fault| fault.reason)?;
    Ok((found.source, found.digest.is_some()))
}

async fn describe(
    setting: &InstallSetting,
    arch: &str,
    catalog: &Catalog,
    local_files: &LocalFiles,
) -> Result<Description, Fault> {
    let unknown = || Fault::from("a later release has described it".to_owned());
    let location = match &setting.image {
        DiskImage::File(location) => location,
        DiskImage::Catalog(query) => {
            let arch = stream_arch(query.arch.as_deref().unwrap_or(arch));
            let found = search(catalog.clone(), query.clone(), arch).await?;
            found.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            let (file, is_from_web) = (found.answer, found.index_url.starts_with("http"));
            let source = match file.location {
                Location::Directory(path) => Source::Path(readable(&path, local_files).await?),
                Location::Web(url) => Source::Url(url),
            };
            let digest = Some(hex::encode(file.sha256).parse()?);
            return Ok(Description { source, digest, size: file.size, is_from_web });
        }
        _ => return Err(unknown()),
    };
    let source = locate(location, local_files).await?;
    let (digest, is_from_web) = match &setting.checksum {
        Some(Checksum::Unchecked) => (None, false),
        Some(Checksum::Digest(digest)) => (Some(digest.clone()), false),
        Some(Checksum::List(list)) => {
            let list = locate(list, local_files).await?;
            (Some(listed_digest(&list, &source, catalog).await?), matches!(list, Source::Url(_)))
        }
        _ => return Err(unknown()),
    };
    Ok(Description { source, digest, size: None, is_from_web })
}

/// On a thread of its own, since parsing and verifying a large stream would hold up guests.
async fn search(
    catalog: Catalog,
    query: ImageQuery,
    arch: String,
) -> Result<Found<BootFile>, Fault> {
    let runtime = tokio::runtime::Handle::current();
    let found = spawn_blocking(move || runtime.block_on(catalog.find_disk(&query, &arch))).await;
    found.map_err(|cause| cause.to_string())?.map_err(|error| match error {
        Error::Search(failure) => {
            Fault { reason: format!("{failure:#}"), is_outage: failure.is_outage }
        }
        other => other.to_string().into(),
    })
}

async fn locate(location: &str, local_files: &LocalFiles) -> Result<Source, String> {
    match Source::parse(location).map_err(|error| error.to_string())? {
        Source::Path(path) => readable(&path, local_files).await.map(Source::Path),
        url => Ok(url),
    }
}

async fn readable(path: &Path, local_files: &LocalFiles) -> Result<PathBuf, String> {
    let path = local_files.locate_async(path).await;
    match local_files.check_async(&path).await {
        Ok(()) => Ok(path),
        Err(error @ FileError::Outside(_)) => {
            Err(format!("{error}; move it under one, or add --file-root for its directory"))
        }
        Err(error) => Err(error.to_string()),
    }
}

async fn listed_digest(
    list: &Source,
    image: &Source,
    catalog: &Catalog,
) -> Result<ImageDigest, Fault> {
    let location = match list {
        Source::Path(path) => Location::Directory(path.clone()),
        Source::Url(url) => Location::Web(url.clone()),
    };
    let fault = |problem: String| format!("its checksum list, {list}: {problem}");
    let fetcher = catalog.search.fetcher.clone().with_max_size(MAX_LIST_SIZE);
    let bytes = fetcher.read(&location).await.map_err(|error| Fault {
        is_outage: matches!(error, Error::Unreachable { .. }),
        reason: fault(without_place(error)),
    })?;
    let text = text::decode(&bytes).map_err(|error| fault(error.to_string()))?;
    Ok(ImageDigest::from_list(&text, &file_name(image)).map_err(fault)?)
}

fn file_name(source: &Source) -> String {
    match source {
        Source::Path(path) => path.file_name().unwrap_or_default().to_string_lossy().into(),
        Source::Url(url) => {
            let last = url.path().rsplit('/').next().unwrap_or_default();
            percent_encoding::percent_decode_str(last).decode_utf8_lossy().into()
        }
    }
}
