//! Blocking downloads, by the catalog's fetcher: it retries, resumes and heeds proxy variables.

use std::{collections::BTreeMap, path::Path, thread};

use firstlight_simplestreams::{self as streams, Algorithm, Expected, Fetcher, Location};
use tokio::sync::Notify;

use crate::{Error, Progress, Report, Result, error::At};

/// No kernel package comes near this.
pub const MAX_PACKAGE_SIZE: u64 = 1 << 30;

/// What an index says of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub size: u64,
    /// In lower-case hex.
    pub sha256: String,
}

impl Listed {
    pub fn parse(size: &str, sha256: &str) -> Option<Self> {
        let is_digest = sha256.len() == 64 && sha256.bytes().all(|byte| byte.is_ascii_hexdigit());
        let size = size.parse().ok()?;
        is_digest.then(|| Self { size, sha256: sha256.to_ascii_lowercase() })
    }
}

/// Saves `source` as `target`. It fails past `limit` bytes, or if it is not as `listed`.
pub fn download(
    source: &Location,
    listed: Option<&Listed>,
    limit: u64,
    target: &Path,
    report: Report,
) -> Result<()> {
    let total = listed.map(|listed| listed.size);
    let hashes = listed.map(|listed| (Algorithm::Sha256, listed.sha256.clone()));
    let expected = Expected { size: total, hashes: BTreeMap::from_iter(hashes) };
    let too_large = Notify::new();
    let progress = |done| {
        report(Progress::Download { done, total });
        if done > limit {
            too_large.notify_one();
        }
    };
    let fetch = async {
        let fetcher = Fetcher::default();
        tokio::select! {
            biased;
            () = too_large.notified() => Err(Error::Mismatch(format!("{source} is over {limit} bytes"))),
            result = fetcher.download(source, &expected, target, &progress) => result.map_err(convert),
        }
    };
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.at(target)?.block_on(fetch)
    };
    // The caller's thread may be inside a runtime already, where another cannot start.
    thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn convert(error: streams::Error) -> Error {
    match error {
        streams::Error::Io { path, cause } => Error::Io { path: path.into(), cause },
        streams::Error::Mismatch { .. } => Error::Mismatch(error.to_string()),
        _ => Error::Unavailable(error.to_string()),
    }
}
