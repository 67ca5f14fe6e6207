//! Resolves a profile's `image` through the search path, and remembers the answer.
//!
//! Machines that start together share one search, and none of them waits long for a slow source
//! while an earlier answer is at hand.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use firstlight_model::ImageQuery;
use firstlight_netboot::{Arch, BootFile, Source};
use firstlight_simplestreams::{
    Error, Location,
    boot::{BootImage, INITRD, KERNEL},
    stream_arch,
};
use quick_cache::sync::Cache;
use tokio::{fs, sync::watch, time};

use crate::catalog::Catalog;

const MAX_QUERIES: usize = 1024;
/// How long a machine waits for a newer answer when there is an older one.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);
/// Firmware asks every few seconds, and each time must not be a trip to the Internet.
const FAILURE_LIFE: Duration = Duration::from_secs(5);

/// One version's files, each with the hash that it must have before it is served.
pub(crate) struct Image {
    product: String,
    version: String,
    /// By file type.
    files: BTreeMap<String, BootFile>,
}

type Outcome = Result<Arc<Image>, String>;

#[derive(Default)]
struct State {
    answer: Option<Answer>,
    is_searching: bool,
}

struct Answer {
    outcome: Outcome,
    good_until: Instant,
    /// Our own catalog comes first, so a change in it ends every answer.
    catalog_changed: Option<SystemTime>,
}

pub(crate) struct Images {
    config: Arc<Catalog>,
    queries: Cache<(ImageQuery, String), watch::Sender<State>>,
}

impl Images {
    pub fn new(config: Catalog) -> Self {
        Self { config: config.into(), queries: Cache::new(MAX_QUERIES) }
    }

    /// `None` if the first search for it takes longer than `timeout`. That search goes on.
    pub async fn resolve(
        &self,
        query: &ImageQuery,
        machine: Option<Arch>,
        timeout: Duration,
    ) -> Option<Outcome> {
        // A BIOS says "32 bits" on any PC, and Pixiecore's API does not say.
        let machine = if machine == Some(Arch::Arm64) { "arm64" } else { "amd64" };
        let key = (query.clone(), stream_arch(query.arch.as_deref().unwrap_or(machine)));
        let Ok(state) = self.queries.get_or_insert_with(&key, || {
            Ok::<_, std::convert::Infallible>(watch::Sender::default())
        });

        let index_directory = self.config.directory.join("images/streams/v1");
        let changed = fs::metadata(index_directory).await.and_then(|about| about.modified()).ok();
        let is_current = |answer: &Answer| {
            answer.catalog_changed == changed && Instant::now() < answer.good_until
        };
        let must_search = state.send_if_modified(|state| {
            let must_search = !state.is_searching && !state.answer.as_ref().is_some_and(is_current);
            state.is_searching |= must_search;
            must_search
        });
        if must_search {
            tokio::spawn(search(Arc::clone(&self.config), key, state.clone(), changed));
        }

        let latest = || state.borrow().answer.as_ref().map(|answer| answer.outcome.clone());
        let timeout =
            if matches!(latest(), Some(Ok(_))) { timeout.min(REFRESH_TIMEOUT) } else { timeout };
        _ = time::timeout(timeout, state.subscribe().wait_for(|state| !state.is_searching)).await;
        latest()
    }
}

async fn search(
    config: Arc<Catalog>,
    (query, arch): (ImageQuery, String),
    state: watch::Sender<State>,
    catalog_changed: Option<SystemTime>,
) {
    // On a thread of its own, since parsing and verifying a large stream would hold up guests.
    let (runtime, own_config) = (tokio::runtime::Handle::current(), Arc::clone(&config));
    let found =
        tokio::task::spawn_blocking(move || runtime.block_on(find(&own_config, query, arch))).await;
    let found =
        found.unwrap_or_else(|cause| Err(Failure { reason: cause.to_string(), is_outage: false }));
    state.send_modify(|state| {
        let earlier = state.answer.take().and_then(|answer| answer.outcome.ok());
        let (outcome, life) = match (found, earlier) {
            (Ok(image), earlier) => {
                let Image { product, version, .. } = &image;
                if earlier.is_none_or(|old| (&old.product, &old.version) != (product, version)) {
                    tracing::info!(product, version, "resolved an image");
                }
                let is_local =
                    image.files.values().all(|file| matches!(file.source, Source::Path(_)));
                (Ok(Arc::new(image)), if is_local { Duration::ZERO } else { config.refresh })
            }
            (Err(Failure { reason, is_outage: true }), Some(earlier)) => {
                tracing::warn!(
                    version = earlier.version,
                    "keeping the image found earlier; {reason}"
                );
                (Ok(earlier), FAILURE_LIFE)
            }
            (Err(Failure { reason, .. }), _) => (Err(reason), FAILURE_LIFE),
        };
        let answer = Answer { outcome, good_until: Instant::now() + life, catalog_changed };
        *state = State { answer: Some(answer), is_searching: false };
    });
}

struct Failure {
    reason: String,
    /// A source that might have had the image could not be reached.
    is_outage: bool,
}

async fn find(config: &Catalog, query: ImageQuery, arch: String) -> Result<Image, Failure> {
    let found = config.find_image(&query, &arch).await.map_err(|error| match error {
        Error::Search(failure) => {
            Failure { reason: format!("{failure:#}"), is_outage: failure.is_outage }
        }
        other => Failure { reason: other.to_string(), is_outage: false },
    })?;
    found.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(Image::new(found.answer))
}

impl Image {
    fn new(BootImage { product, version, files }: BootImage) -> Self {
        let files = files.into_iter().map(|(ftype, file)| {
            let source = match file.location {
                Location::Directory(path) => Source::Path(path),
                Location::Web(url) => Source::Url(url),
            };
            (ftype, BootFile { source, sha256: Some(file.sha256) })
        });
        Self { product, version, files: files.collect() }
    }

    /// The kernel, and then the initrd.
    pub fn boot_files(&self) -> Vec<BootFile> {
        [KERNEL, INITRD].iter().filter_map(|ftype| self.files.get(*ftype)).cloned().collect()
    }

    /// The members of a cmdline's `image`. `url` says where a machine gets a file, checked.
    pub fn variables(&self, url: impl Fn(&BootFile) -> String) -> BTreeMap<String, String> {
        let mut variables = BTreeMap::from([
            ("product".into(), self.product.clone()),
            ("version".into(), self.version.clone()),
        ]);
        for (ftype, file) in &self.files {
            let name = ftype.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            // Debian's live-boot and Ubuntu's casper tell a root's type by how its URL ends.
            // live-boot names its download after what follows the last slash, which must be short.
            let extension =
                ftype.rsplit(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default();
            variables.insert(format!("{name}_url"), format!("{}&as=/image.{extension}", url(file)));
            variables
                .extend(file.sha256.map(|sha256| (format!("{name}_sha256"), hex::encode(sha256))));
        }
        variables
    }
}
