//! One attempt, from the plan to the last report.
//!
//! Every check comes before the disk is claimed, and the claim before the first write. The server
//! refuses a claim if the operator has changed their mind since the plan, and spends the permit to
//! erase on one that it takes.

mod choose;
mod foreign;
mod labels;
#[cfg(test)]
mod tests;
mod write;

use std::{
    panic::{self, AssertUnwindSafe},
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use firstlight_model::install::{Plan, Report, ReportState};

use self::choose::{NoChoice, choose, listing};
use crate::{
    drivers,
    hardware::{Disk, Sysfs},
    log::Log,
    reporter::Reporter,
    server::{Cancelled, Server},
    uefi,
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Machine<'a> {
    pub sysfs: Sysfs,
    /// `/dev`
    pub devices: PathBuf,
    /// Whether devices have stopped appearing.
    pub has_settled: &'a dyn Fn() -> bool,
    /// How long to wait for a disk that suits.
    pub disk_timeout: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// And the server knows.
    Installed,
    /// The reason has been shown.
    Stopped,
}

struct Attempt<'a> {
    machine: &'a Machine<'a>,
    server: &'a Server,
    reporter: &'a Reporter<'a>,
    log: &'a Log,
}

pub fn run(machine: &Machine, server: &Server, log: &Log) -> Outcome {
    Reporter::during(server, log, |reporter| {
        let attempt = Attempt { machine, server, reporter, log };
        let Err(error) = catch_panic(|| attempt.install()) else { return Outcome::Installed };
        if error.is::<Cancelled>() {
            log.line(format!("{error:#}"));
            return Outcome::Stopped;
        }
        log.line(format!("FAILED: {error:#}"));
        if let Err(error) = reporter.send(&Report::new(ReportState::Failed, format!("{error:#}"))) {
            log.line(format!("the failure was not reported: {error:#}"));
        }
        Outcome::Stopped
    })
}

/// Makes a bug one more failure to show and report.
pub fn catch_panic<T>(work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Err(anyhow!("the installer has a bug ({text}); please report it"))
    })
}

impl Attempt<'_> {
    fn install(&self) -> anyhow::Result<()> {
        let plan = self.server.plan(self.log)?;
        self.log.line(format!("installing {} (attempt {})", plan.name, plan.attempt));
        self.reporter.progress(step("disk", "looking for the disk"));
        let disk = self.find_disk(&plan)?;
        let table = self.write(&plan, &disk)?;

        let mut warnings = self.label_clashes(&disk);
        let efivars = self.machine.sysfs.efivars();
        if efivars.exists() {
            match uefi::add_entry(&efivars, &self.path_of(&disk), &table, plan.boots_first) {
                Ok(entry) => self.log.line(format!("made the UEFI entry {entry}")),
                Err(error) => warnings.push(format!(
                    "no UEFI entry was made: {error:#}; if the disk does not boot, choose it in \
                     the firmware's setup"
                )),
            }
        }
        let mut message = format!("installed to {disk}");
        for warning in warnings {
            message += &format!("\nwarning: {warning}");
        }
        self.log.line(&message);
        let installed = Report::new(ReportState::Installed, message);
        self.reporter.send(&installed).context("the disk is whole, but the server has not agreed")
    }

    /// Chooses only once devices have settled, or "the only disk" could be merely the fastest.
    fn find_disk(&self, plan: &Plan) -> anyhow::Result<Disk> {
        let Machine { sysfs, has_settled, disk_timeout, .. } = self.machine;
        let started = Instant::now();
        let mut has_said_why = false;
        loop {
            let is_late = started.elapsed() >= *disk_timeout;
            if is_late || has_settled() {
                let disks = sysfs.disks();
                match choose(&disks, &plan.disk, plan.claimed_disk.as_ref()) {
                    Ok(disk) => return Ok(disk.clone()),
                    // More disks would not make that any clearer.
                    Err(reason) if is_late || matches!(reason, NoChoice::Several(_)) => {
                        bail!("{reason}. Nothing was written. {}", self.describe_storage(&disks))
                    }
                    Err(_) if has_said_why => {}
                    Err(_) => {
                        has_said_why = true;
                        let waiting = format!(
                            "waiting up to {} s for a disk that suits",
                            disk_timeout.as_secs()
                        );
                        self.log.line(format!("{waiting}. {}", listing(&disks)));
                        self.reporter.progress(step("disk", waiting));
                    }
                }
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    fn describe_storage(&self, disks: &[Disk]) -> String {
        let mut text = listing(disks);
        let devices = self.machine.sysfs.devices_without_driver();
        for device in devices.iter().filter(|device| !device.is_network) {
            text += &format!("\n  {device} has no driver; to use it, {}", drivers::CURE);
        }
        text
    }

    fn label_clashes(&self, target: &Disk) -> Vec<String> {
        let ours = labels::of_disk(&self.path_of(target));
        let mut warnings = Vec::new();
        for other in self.machine.sysfs.disks() {
            if other.name == target.name || other.is_twin_of(target) {
                continue;
            }
            let theirs = labels::of_disk(&self.path_of(&other));
            let shared: Vec<_> = ours.intersection(&theirs).map(String::as_str).collect();
            if !shared.is_empty() {
                warnings.push(format!(
                    "{other} also has {}, so the new system may use that disk in place of its \
                     own; wipe or remove it",
                    shared.join(", ")
                ));
            }
        }
        warnings
    }

    fn path_of(&self, disk: &Disk) -> PathBuf {
        // sysfs writes `!` for the slash in a name such as `cciss/c0d0`.
        self.machine.devices.join(disk.name.replace('!', "/"))
    }
}

fn step(name: &str, message: impl Into<String>) -> Report {
    let mut report = Report::new(ReportState::Progress, message);
    report.step = Some(name.to_owned());
    report
}
