//! Copies a source, or a part of it, into a directory.
//!
//! Downloads gather in the tree's work area, where the next run finds them if this one is cut off.
//! The tree itself changes only when all of them have been checked.

mod files;
mod merge;
mod metadata;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use aws_lc_rs::digest::{SHA256, digest};
use files::Listing;
use jiff::Timestamp;
pub use merge::Selection;

use super::{
    disk::{Disk, WORK_AREA},
    edit::{Edit, Outcome},
};
use crate::{
    Expected, Fetcher, Location, Result, Signer, Source, TreePath,
    error::At,
    read::{download::in_parallel, fetch::blocking},
};

#[derive(Clone, Debug)]
pub struct Options {
    /// The index or products file to start from, in place of the source's index.
    pub start: Option<TreePath>,
    pub selection: Selection,
    /// Other roots to try for a file that the source fails to give.
    pub fallbacks: Vec<Location>,
    /// If false, only metadata is written, and it lists files that the mirror does not hold.
    pub download_items: bool,
    /// How many files to fetch or check at once.
    pub jobs: usize,
}

impl Default for Options {
    fn default() -> Self {
        let selection = Selection::default();
        Self { start: None, selection, fallbacks: Vec::new(), download_items: true, jobs: 4 }
    }
}

#[derive(Clone, Debug)]
pub struct Download {
    pub path: TreePath,
    pub expected: Expected,
}

/// What a run would do.
#[derive(Clone, Debug)]
pub struct Changes {
    pub downloads: Vec<Download>,
    /// With the size of each.
    pub removals: Vec<(TreePath, u64)>,
    /// The source is signed, and the mirror's list differs from the one that was signed.
    pub loses_signature: bool,
}

/// Told about each download, from the task that does it.
pub trait Progress: Send + Sync {
    fn advance(&self, _download: &Download, _bytes_held: u64) {}
    fn finish(&self, _download: &Download) {}
}

impl Progress for () {}

/// A run that has been worked out. It holds the tree's lock until it is dropped.
pub struct Mirror {
    pub changes: Changes,
    edit: Edit,
    fetcher: Fetcher,
    roots: Arc<[Location]>,
    jobs: usize,
}

impl Mirror {
    pub async fn plan(source: &Source, directory: &Path, options: &Options) -> Result<Self> {
        Self::plan_on(source, directory, options, Disk::lock).await
    }

    /// Like [`plan`](Self::plan), but makes no directory and waits for no writer.
    pub async fn preview(source: &Source, directory: &Path, options: &Options) -> Result<Changes> {
        let plan = Self::plan_on(source, directory, options, |root| Ok(Disk::unlocked(root)));
        Ok(plan.await?.changes)
    }

    async fn plan_on(
        source: &Source,
        directory: &Path,
        options: &Options,
        open: fn(&Path) -> Result<Disk>,
    ) -> Result<Self> {
        let files = metadata::read_source(source, options.start.as_ref()).await?;
        let directory = std::path::absolute(directory).at(directory)?;
        let mut edit = Edit::new(blocking(move || open(&directory)).await?);
        let before = Listing::of(&edit)?;
        let offered = metadata::rewrite(&mut edit, &files, options)?;
        let mut after = Listing::of(&edit)?;
        after
            .metadata
            .iter()
            .chain(after.files.keys())
            .try_for_each(|path| after.check_place(path))?;

        let removals = removals(&edit.disk, &before, &after)?;
        after.files.retain(|path, _| options.download_items && offered.contains(path));
        let mut doubtful = Vec::new();
        for (path, listed) in after.files {
            let expected = listed.expected?;
            if !before.vouches_for(&path, &expected, &edit.disk.path(&path)) {
                doubtful.push(Download { path, expected });
            }
        }
        let checked = in_parallel(doubtful, options.jobs, |download| {
            let (fetcher, file) = (source.fetcher.clone(), edit.disk.path(&download.path));
            async move {
                let held = fetcher.check(&Location::Directory(file), &download.expected).await;
                held.is_err().then_some(download)
            }
        });
        let downloads = checked.await.into_iter().flatten().collect();
        let loses_signature =
            edit.clearsigned.is_empty() && files.iter().any(|file| file.clearsigned.is_some());
        Ok(Self {
            changes: Changes { downloads, removals, loses_signature },
            edit,
            fetcher: source.fetcher.clone(),
            roots: [&source.location].into_iter().chain(&options.fallbacks).cloned().collect(),
            jobs: options.jobs,
        })
    }

    /// With a `signer`, its signatures take the place of the source's.
    pub async fn apply(
        &mut self,
        signer: Option<&Signer>,
        progress: Arc<dyn Progress>,
    ) -> Result<Outcome> {
        self.edit.staged.clear();
        for download in &self.changes.downloads {
            let staged = self.edit.disk.work_file(&staged_name(download))?;
            self.edit.staged.push((staged, download.path.clone()));
        }
        let work = self.changes.downloads.iter().cloned().zip(self.edit.staged.clone());
        let fetched = in_parallel(work, self.jobs, |(download, (staged, _))| {
            fetch(
                self.fetcher.clone(),
                Arc::clone(&self.roots),
                download,
                staged,
                Arc::clone(&progress),
            )
        });
        let mut failures = fetched.await.into_iter().filter_map(Result::err);
        if let Some(first) = failures.next() {
            failures.for_each(|failure| tracing::warn!("{failure}"));
            return Err(first);
        }

        let disk = &self.edit.disk;
        let doomed: Vec<_> = self.changes.removals.iter().map(|(path, _)| path).collect();
        if !doomed.is_empty() {
            let lines: Vec<_> = doomed.iter().map(|path| path.as_str()).collect();
            disk.write(&removals_path(), &lines.join("\n"))?;
        }
        let outcome = self.edit.commit(signer, Timestamp::now())?;
        for path in doomed {
            disk.remove(path)?;
        }
        disk.clear_work_area()?;
        Ok(outcome)
    }
}

/// Once the new metadata is written, only this list remembers the files that it dropped.
fn removals_path() -> TreePath {
    format!("{WORK_AREA}/removals").parse().expect("a plain relative path")
}

/// Only files that the mirror's own metadata once listed are ever removed.
fn removals(disk: &Disk, before: &Listing, after: &Listing) -> Result<Vec<(TreePath, u64)>> {
    let unfinished = disk.read(&removals_path())?.unwrap_or_default();
    let mut paths: BTreeSet<TreePath> = unfinished.lines().flat_map(str::parse).collect();
    paths.extend(before.files.keys().chain(&before.metadata).cloned());
    paths.retain(|path| !after.files.contains_key(path) && !after.metadata.contains(path));
    let with_size = |path: TreePath| {
        let file = disk.path(&path).metadata().ok().filter(|file| file.is_file())?;
        Some((path, file.len()))
    };
    Ok(paths.into_iter().filter_map(with_size).collect())
}

/// The same for the same file, so that a later run resumes it.
fn staged_name(Download { path, expected }: &Download) -> String {
    let identity: String =
        expected.hashes.values().map(String::as_str).chain([path.as_str()]).collect();
    hex::encode(digest(&SHA256, identity.as_bytes()))
}

/// Reports the source's own failure if no fallback does better.
async fn fetch(
    fetcher: Fetcher,
    roots: Arc<[Location]>,
    download: Download,
    staged: PathBuf,
    progress: Arc<dyn Progress>,
) -> Result<()> {
    let mut result = Ok(());
    let advance = |held| progress.advance(&download, held);
    for root in &*roots {
        match fetcher
            .download(&root.join(&download.path), &download.expected, &staged, &advance)
            .await
        {
            Ok(()) => {
                progress.finish(&download);
                return Ok(());
            }
            failure => result = result.and(failure),
        }
    }
    result
}
