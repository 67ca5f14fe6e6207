//! Checks the disk and the image, claims the disk, and writes the image and its seed.

use std::{
    ops::ControlFlow,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use firstlight_config_drive::{Format, write_fat};
use firstlight_image::{
    Contents, Device, Digest, LastPartition, Options, Prepared, Progress, Source, Table, inspect,
    prepare,
};
use firstlight_model::install::{Plan, Report};
use uuid::Uuid;

use super::{Attempt, foreign, step};
use crate::hardware::Disk;

const CONSOLE_INTERVAL: Duration = Duration::from_secs(5);

impl Attempt<'_> {
    /// Returns the disk's new table.
    pub(super) fn write(&self, plan: &Plan, disk: &Disk) -> anyhow::Result<Table> {
        let device = Device::open(&self.path_of(disk)).with_context(|| disk.to_string())?;
        let contents = inspect(&device).with_context(|| disk.to_string())?;
        // One that an earlier boot left half written is blank, since both of its ends go last.
        let erases = !matches!(contents, Contents::Blank);
        if erases && !plan.erase {
            bail!(
                "{disk} holds {contents}; if that may be destroyed, run `firstlight install` again \
                 with --erase. Nothing was written"
            );
        }
        let options = Options {
            digest: plan.digest.as_deref().map(parse_digest).transpose()?,
            erase: erases,
            last_partition: Some(seed(plan, disk.sector_size)?),
        };
        let source = Source::known_url(&plan.image_url, self.server.outage_timeout)?;
        let prepared = prepare(source, &device, &options).with_context(|| disk.to_string())?;
        let partitions = prepared.table().map(Table::partitions).unwrap_or_default();
        foreign::refuse(&partitions.iter().map(|partition| &*partition.name).collect::<Vec<_>>())?;

        let mut claim = step("disk", format!("chose {disk}, which holds {contents}"));
        claim.disk = Some(disk.identity.clone());
        claim.target = Some(plan.target.clone());
        claim.erases = erases;
        self.log.line(&claim.message);
        self.reporter.send(&claim)?;
        self.copy(prepared, disk)
    }

    fn copy(&self, prepared: Prepared, disk: &Disk) -> anyhow::Result<Table> {
        let started = Instant::now();
        let mut last_shown = started;
        let outcome = prepared.write(|progress| {
            if self.reporter.cancelled().is_some() {
                return ControlFlow::Break(());
            }
            let report = progress_report(progress, disk);
            if last_shown.elapsed() >= CONSOLE_INTERVAL {
                last_shown = Instant::now();
                self.log.console_only(&console_line(&report));
            }
            self.reporter.progress(report);
            ControlFlow::Continue(())
        });
        let written = outcome.map_err(|failure| match self.reporter.cancelled() {
            Some(cancelled) => anyhow!(cancelled.clone()).context(failure),
            None => anyhow!(failure).context(disk.to_string()),
        })?;
        let seconds = started.elapsed().as_secs();
        self.log.line(format!("wrote {} MiB and the seed in {seconds} s", written.size >> 20));
        written.table.context("the disk has no partition table")
    }
}

fn parse_digest(text: &str) -> anyhow::Result<Digest> {
    match text.split_once(':') {
        Some(("sha256", hex)) => Ok(Digest::sha256(hex)?),
        Some(("sha512", hex)) => Ok(Digest::sha512(hex)?),
        _ => bail!("the plan's digest, {text:?}, is neither sha256:HEX nor sha512:HEX"),
    }
}

/// <https://docs.cloud-init.io/en/latest/reference/datasources/nocloud.html>
fn seed(plan: &Plan, sector_size: u32) -> anyhow::Result<LastPartition> {
    let files: Vec<_> = plan.seed.iter().collect();
    Ok(LastPartition {
        name: Format::NoCloud.label().to_owned(),
        guid: Uuid::new_v4().to_bytes_le(),
        content: write_fat(Format::NoCloud, &files, sector_size).context("cannot make the seed")?,
    })
}

/// It counts bytes of the disk if the image's size is known, or else of the download.
fn progress_report(progress: Progress, disk: &Disk) -> Report {
    let mut report = step("write", format!("writing /dev/{}", disk.name));
    report.bytes_done =
        Some(if progress.image_size.is_some() { progress.written } else { progress.read });
    report.bytes_total = progress.image_size.or(progress.source_size);
    report
}

fn console_line(report: &Report) -> String {
    let done = report.bytes_done.unwrap_or(0) >> 20;
    match report.bytes_total {
        Some(total) => format!("{}: {done} of {} MiB", report.message, total >> 20),
        None => format!("{}: {done} MiB", report.message),
    }
}
