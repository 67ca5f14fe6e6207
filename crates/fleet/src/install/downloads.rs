//! The directory of images that were fetched from the web. A file there is named by its digest, and
//! has that name only once it has matched.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use firstlight_model::{
    ByteSize,
    install::{DigestAlgorithm, ImageDigest},
};
use firstlight_simplestreams::{Algorithm, Error, Expected, Fetcher, Location};
use tokio::sync::Notify;

use super::jobs::Progress;

const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// An image that was asked for this lately may be in an installer's plan, and is not removed.
const IN_USE: Duration = Duration::from_hours(6);

pub(super) struct Downloads {
    directory: PathBuf,
    limit: ByteSize,
    fetcher: Fetcher,
}

pub(super) fn expected(digest: &ImageDigest, size: Option<u64>) -> Expected {
    let is_sha256 = digest.algorithm() == DigestAlgorithm::Sha256;
    let algorithm = if is_sha256 { Algorithm::Sha256 } else { Algorithm::Sha512 };
    Expected { size, hashes: [(algorithm, digest.hex().to_owned())].into() }
}

/// The error's own wording names the whole URL, whose query may be a secret.
pub(super) fn without_place(error: Error) -> String {
    match error {
        Error::Absent { reason, .. } | Error::Unreachable { reason, .. } => reason,
        Error::TooLarge { limit, .. } => format!("it is larger than {limit} bytes"),
        Error::Mismatch { problem, .. } => {
            format!("{problem}; check that the checksum is of this very file and version")
        }
        other => other.to_string(),
    }
}

impl Downloads {
    pub fn new(directory: PathBuf, limit: ByteSize, fetcher: Fetcher) -> Self {
        Self { directory, limit, fetcher }
    }

    /// The path of the file with this digest. It goes on from where an earlier download stopped.
    pub async fn fetch(
        &self,
        source: &Location,
        digest: &ImageDigest,
        size: Option<u64>,
        progress: &Progress,
    ) -> Result<PathBuf, String> {
        let path = self.directory.join(format!("{}-{}", digest.algorithm().name(), digest.hex()));
        let unwritable = |error: io::Error| format!("cannot write {}: {error}", path.display());
        let _lock = self.lock(&path).await.map_err(unwritable)?;
        if touch(&path).is_ok() {
            return Ok(path);
        }
        self.make_room(size.unwrap_or(0));
        let partial = path.with_extension("partial");
        let too_large = Notify::new();
        let count = |done| {
            progress.bytes(done, size);
            if done > self.limit.0 as u64 {
                too_large.notify_one();
            }
        };
        let expected = expected(digest, size);
        tokio::select! {
            biased;
            () = too_large.notified() => {
                _ = fs::remove_file(&partial);
                return Err(format!("it is larger than {}; raise --file-cache-size", self.limit));
            }
            fetched = self.fetcher.download(source, &expected, &partial, &count) => {
                fetched.map_err(without_place)?;
            }
        }
        fs::rename(&partial, &path).map_err(unwritable)?;
        self.make_room(0);
        Ok(path)
    }

    /// Two profiles may name one image, and two processes may share the directory.
    async fn lock(&self, image: &Path) -> io::Result<File> {
        fs::create_dir_all(&self.directory)?;
        let file = File::create(image.with_extension("lock"))?;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => tokio::time::sleep(LOCK_POLL_INTERVAL).await,
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
    }

    /// Removes what was used longest ago. A file that cannot be removed only costs space.
    fn make_room(&self, wanted: u64) {
        let about = |entry: fs::DirEntry| {
            let about = entry.metadata().ok()?;
            Some((about.modified().ok()?, about.len(), entry.path()))
        };
        let entries = fs::read_dir(&self.directory).into_iter().flatten().flatten();
        let mut files: Vec<_> = entries.filter_map(about).collect();
        files.sort();
        let mut total =
            files.iter().fold(wanted, |total, (_, size, _)| total.saturating_add(*size));
        for (used, size, path) in files {
            let is_idle = used.elapsed().is_ok_and(|idle| idle > IN_USE);
            if total > self.limit.0 as u64 && is_idle && fs::remove_file(path).is_ok() {
                total -= size;
            }
        }
    }
}

/// Notes that the file is in use.
fn touch(path: &Path) -> io::Result<()> {
    File::open(path)?.set_modified(SystemTime::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_unused_go_until_the_rest_fit_and_none_in_use_does() {
        let directory = tempfile::tempdir().unwrap();
        for (name, hours) in [("a", 30), ("b", 20), ("c", 10), ("d", 1)] {
            let file = File::create(directory.path().join(name)).unwrap();
            file.set_len(10).unwrap();
            file.set_modified(SystemTime::now() - Duration::from_hours(hours)).unwrap();
        }
        let downloads = Downloads::new(directory.path().into(), ByteSize(30), Fetcher::default());
        let left = || ["a", "b", "c", "d"].map(|name| directory.path().join(name).exists());
        downloads.make_room(10);
        assert_eq!(left(), [false, false, true, true]);
        downloads.make_room(100);
        assert_eq!(left(), [false, false, false, true]);
    }
}
