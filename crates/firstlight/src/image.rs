//! `firstlight image write`.

use std::{
    ffi::OsString,
    fs,
    io::{self, IsTerminal},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use firstlight_image::{Device, Digest, DiskState, Options, Progress, Source, Written};
use indicatif::HumanBytes;

use crate::terminal;

const BAR_WIDTH: u64 = 24;
/// Each line is padded to this, to cover the one before.
const LINE_WIDTH: usize = 72;
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
/// In a log, every line stays.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Subcommand)]
pub enum Command {
    /// Write a disk image to a disk, and move its GPT's backup to the disk's end
    Write(Write),
}

#[derive(Args)]
pub struct Write {
    /// A file or URL: raw or qcow2, plain or compressed with gzip, xz, bzip2 or zstd
    source: OsString,
    /// A block device, or a file that exists
    target: PathBuf,
    /// The digest of SOURCE as it is published, before any decompression
    #[arg(long, value_name = "HEX", value_parser = Digest::sha256)]
    sha256: Option<Digest>,
    /// The same, for a publisher that gives SHA-512
    #[arg(long, value_name = "HEX", value_parser = Digest::sha512, conflicts_with = "sha256")]
    sha512: Option<Digest>,
    /// Destroy whatever TARGET holds
    #[arg(long)]
    erase: bool,
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let Self::Write(write) = self;
        write.run().with_context(|| format!("cannot write {}", write.target.display()))
    }
}

impl Write {
    fn run(&self) -> anyhow::Result<()> {
        ensure!(
            !is_same_file(Path::new(&self.source), &self.target),
            "it is the image itself; name another target"
        );
        let device = Device::open(&self.target)?;
        let source = Source::open(&self.source)?;
        let digest = self.sha256.clone().or(self.sha512.clone());
        let options = Options { digest, erase: self.erase, last_partition: None };

        let mut bar = Bar::new();
        let outcome = firstlight_image::write(source, &device, &options, |now| bar.update(now));
        bar.clear();
        let is_unchanged = matches!(&outcome, Err(failure) if failure.disk == DiskState::Unchanged);
        if !is_unchanged && let Err(error) = device.reread_partitions() {
            terminal::note(format!(
                "warning: the kernel still has the old partitions ({error}); run `partprobe`"
            ));
        }
        terminal::note(self.summary(&outcome?, &options, bar.started.elapsed()));
        Ok(())
    }

    fn summary(&self, written: &Written, options: &Options, took: Duration) -> String {
        let format = match written.compression {
            Some(compression) => format!("{}, {compression}", written.format),
            None => written.format.to_string(),
        };
        let verified = match options.digest {
            Some(_) => "its digest matched",
            None => "no digest was given to check",
        };
        format!(
            "wrote {} ({format}) to {} in {:.1} s; {verified}",
            HumanBytes(written.size),
            self.target.display(),
            took.as_secs_f64()
        )
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

struct Bar {
    is_terminal: bool,
    started: Instant,
    next_draw: Instant,
}

impl Bar {
    fn new() -> Self {
        let is_terminal = io::stderr().is_terminal();
        let started = Instant::now();
        let next_draw = if is_terminal { started } else { started + LOG_INTERVAL };
        Self { is_terminal, started, next_draw }
    }

    fn update(&mut self, progress: Progress) {
        let now = Instant::now();
        if now < self.next_draw {
            return;
        }
        let line = describe(progress, now - self.started);
        if self.is_terminal {
            self.next_draw = now + REDRAW_INTERVAL;
            terminal::progress(format!("{line:LINE_WIDTH$}"));
        } else {
            self.next_draw = now + LOG_INTERVAL;
            terminal::note(line);
        }
    }

    fn clear(&self) {
        if self.is_terminal {
            terminal::progress(" ".repeat(LINE_WIDTH));
        }
    }
}

/// The bar follows the disk if the image's size is known, or else the source.
fn describe(progress: Progress, elapsed: Duration) -> String {
    let milliseconds = u64::try_from(elapsed.as_millis()).unwrap_or(u64::MAX).max(1);
    let rate = HumanBytes(progress.written.saturating_mul(1000) / milliseconds);
    let amount = format!("{} written, {rate}/s", HumanBytes(progress.written));
    let (done, total) = match (progress.image_size, progress.source_size) {
        (Some(size), _) => (progress.written, size),
        (None, Some(size)) => (progress.read, size),
        (None, None) => return amount,
    };
    let percent = (done.saturating_mul(100) / total.max(1)).min(100);
    let filled = percent * BAR_WIDTH / 100;
    let bar: String = (0..BAR_WIDTH).map(|cell| if cell < filled { '#' } else { '-' }).collect();
    format!("[{bar}] {percent:3}%  {amount}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_follows_whichever_size_is_known() {
        let line = |image_size, source_size| {
            let progress = Progress { read: 10, source_size, written: 4 << 20, image_size };
            describe(progress, Duration::from_secs(2))
        };
        let amount = "4.00 MiB written, 2.00 MiB/s";
        assert_eq!(
            line(Some(8 << 20), Some(40)),
            format!("[############------------]  50%  {amount}")
        );
        assert_eq!(line(None, Some(40)), format!("[######------------------]  25%  {amount}"));
        assert_eq!(line(None, None), amount);
    }
}
