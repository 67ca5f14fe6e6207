//! Fetches one item, resuming what an earlier attempt left, and checks its size and hashes.

use std::path::Path;

use tokio::{
    fs::{self, OpenOptions},
    io::AsyncWriteExt,
};

use super::fetch::{RETRY_DELAYS, if_present};
use crate::{Error, Expected, Fetcher, Location, Result, error::At, format::digest::Check};

impl Fetcher {
    /// Reads a file through without keeping it.
    pub async fn check(&self, file: &Location, expected: &Expected) -> Result<()> {
        self.follow(file, expected).await?.finish().at(&file.to_string())
    }

    /// Completes the file at `partial`. On success it is right and on disk. After a wrong size or
    /// hash it is gone; after any other failure it stays, for the next call to resume.
    /// `progress` is told how many bytes the file holds.
    pub async fn download(
        &self,
        file: &Location,
        expected: &Expected,
        partial: &Path,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        let held = || partial.metadata().map_or(0, |metadata| metadata.len());
        let mut delays = RETRY_DELAYS.iter();
        let mut most = held();
        let mut may_start_over = true;
        loop {
            let resumed = held() > 0;
            let Err(error) = self.attempt(file, expected, partial, progress).await else {
                return Ok(());
            };
            match error {
                Error::Mismatch { .. } => {
                    fs::remove_file(partial).await.at(partial)?;
                    // The fault may be in the bytes from before, and not in the source.
                    if !(resumed && std::mem::take(&mut may_start_over)) {
                        return Err(error);
                    }
                }
                // A link that keeps dropping still gets there, while every attempt adds something.
                Error::Unreachable { .. } if held() > most => most = held(),
                Error::Unreachable { worth_retrying: true, .. } => match delays.next() {
                    Some(delay) => tokio::time::sleep(*delay).await,
                    None => return Err(error),
                },
                _ => return Err(error),
            }
        }
    }

    async fn attempt(
        &self,
        file: &Location,
        expected: &Expected,
        partial: &Path,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        let url = file.to_string();
        let before = if_present(self.follow(&Location::Directory(partial.into()), expected).await)?;
        let is_complete = before.as_ref().is_some_and(|check| Some(check.size()) == expected.size);
        let mut check = before.unwrap_or_else(|| Check::new(expected));
        let body = if is_complete { None } else { Some(self.open(file, check.size()).await?) };

        let mut output =
            OpenOptions::new().create(true).append(true).open(partial).await.at(partial)?;
        if let Some(mut body) = body {
            if body.offset != check.size() {
                output.set_len(0).await.at(partial)?;
                check = Check::new(expected);
            }
            while let Some(chunk) = body.next().await? {
                check.update(&chunk).at(&url)?;
                output.write_all(&chunk).await.at(partial)?;
                // Otherwise a write could still be under way when the next attempt measures the file.
                output.flush().await.at(partial)?;
                progress(check.size());
            }
        }
        progress(check.size());
        check.finish().at(&url)?;
        output.sync_all().await.at(partial)
    }

    async fn follow<'e>(&self, file: &Location, expected: &'e Expected) -> Result<Check<'e>> {
        let url = file.to_string();
        let mut check = Check::new(expected);
        let mut body = self.open(file, 0).await?;
        while let Some(chunk) = body.next().await? {
            check.update(&chunk).at(&url)?;
        }
        Ok(check)
    }
}

/// Runs `work` on every input, `jobs` at a time, and returns the results in the inputs' order.
pub(crate) async fn in_parallel<I, T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    inputs: impl IntoIterator<Item = I>,
    jobs: usize,
    work: impl Fn(I) -> F,
) -> Vec<T> {
    let mut running = tokio::task::JoinSet::new();
    let mut done = Vec::new();
    for (position, input) in inputs.into_iter().enumerate() {
        if running.len() >= jobs.max(1) {
            done.extend(running.join_next().await.map(super::fetch::joined));
        }
        let task = work(input);
        running.spawn(async move { (position, task.await) });
    }
    done.extend(running.join_all().await);
    done.sort_unstable_by_key(|(position, _)| *position);
    done.into_iter().map(|(_, result)| result).collect()
}
