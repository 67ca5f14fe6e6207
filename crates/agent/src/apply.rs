//! Everything that follows from having a source: files, host name, bonds, the user's command and
//! the report.

use std::{
    process::{Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, ensure};
use firstlight_model::network::Network;
use rustix::fs::Mode;

use crate::{
    args::Args,
    hostname, log, network,
    providers::Candidate,
    source::{Miss, Source},
    tree::{self, Directory, Plan},
};

const REPORT_TRIES: u32 = 3;

pub struct Applier<'a> {
    args: &'a Args,
    umask: u32,
    /// Each of these stays set until its step has succeeded, so that a watching agent tries again.
    owes_hostname: bool,
    owes_command: bool,
    owes_report: bool,
    built_network: Option<Network>,
    last_problems: Vec<String>,
}

impl<'a> Applier<'a> {
    /// Call this before starting threads: the only way to read the umask is to change it.
    pub fn new(args: &'a Args) -> anyhow::Result<Self> {
        let umask = rustix::process::umask(Mode::empty());
        rustix::process::umask(umask);
        open_root(args)?;
        Ok(Self {
            args,
            umask: umask.bits(),
            owes_hostname: true,
            owes_command: false,
            owes_report: args.phone_home,
            built_network: None,
            last_problems: Vec::new(),
        })
    }

    /// Does all that it can, logs what it cannot, and returns whether everything succeeded.
    pub fn apply(&mut self, candidate: &Candidate, source: &Source) -> bool {
        let mut problems = Vec::new();
        let mut failures =
            vec![self.write(source, &mut problems), self.build_network(source), self.run_command()];
        if problems.is_empty() && failures.iter().all(Result::is_ok) {
            failures.push(self.report(candidate, source));
        }
        problems.extend(failures.into_iter().filter_map(Result::err).map(|e| format!("{e:#}")));
        if problems != self.last_problems {
            problems.iter().for_each(log::error);
        }
        self.last_problems = problems;
        self.last_problems.is_empty()
    }

    fn write(&mut self, source: &Source, problems: &mut Vec<String>) -> anyhow::Result<()> {
        let root = open_root(self.args)?;
        root.lock().with_context(|| format!("cannot lock {}", self.args.root.display()))?;
        let plan = Plan::new(source, self.umask);
        let written = tree::write(&root, &plan);
        problems.extend(plan.problems.into_iter().chain(written.problems));
        if written.changed {
            plan.notes.iter().for_each(log::info);
            log::info(format_args!("Updated {}", self.args.root.display()));
            (self.owes_hostname, self.owes_command) = (true, true);
        }
        if self.owes_hostname && !self.args.no_hostname {
            hostname::set_from(&root)?;
            self.owes_hostname = false;
        }
        Ok(())
    }

    fn build_network(&mut self, source: &Source) -> anyhow::Result<()> {
        if let Some(wanted) = source.network.as_ref().filter(|_| !self.args.no_network)
            && source.network != self.built_network
        {
            network::apply(wanted).context("cannot set up the network (--no-network skips it)")?;
            self.built_network = Some(wanted.clone());
        }
        Ok(())
    }

    fn run_command(&mut self) -> anyhow::Result<()> {
        let Some(script) = self.args.on_change.as_ref().filter(|_| self.owes_command) else {
            return Ok(());
        };
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", script]).env("FIRSTLIGHT_ROOT", &self.args.root).stdin(Stdio::null());
        let status = shell.status().context("cannot run /bin/sh for --on-change")?;
        ensure!(status.success(), "the --on-change command failed with {status}");
        self.owes_command = false;
        Ok(())
    }

    fn report(&mut self, candidate: &Candidate, source: &Source) -> anyhow::Result<()> {
        let mut tries = 1;
        while self.owes_report {
            match candidate.provider.phone_home(source) {
                Ok(true) => log::info("Phoned home"),
                Ok(false) => {
                    log::info(format_args!("{} has nowhere to phone home", candidate.name))
                }
                Err(Miss::Interrupted(_)) if tries < REPORT_TRIES => {
                    thread::sleep(Duration::from_millis(250) * tries);
                    tries += 1;
                    continue;
                }
                Err(miss) => return Err(miss).context("cannot phone home"),
            }
            self.owes_report = false;
        }
        Ok(())
    }
}

fn open_root(args: &Args) -> anyhow::Result<Directory> {
    Directory::create_root(&args.root).with_context(|| {
        format!("cannot create {}; run as root, or pass another --root", args.root.display())
    })
}
