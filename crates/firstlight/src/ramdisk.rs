//! `firstlight ramdisk`: builds by hand the system that machines run while they install.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use anyhow::Context;
use clap::{Args, Subcommand};
use firstlight_ramdisk::{
    self as ramdisk, Arch, Archive, DEFAULT_MIRROR, DEFAULT_SUITE, Kernel, Options, Progress,
};
use firstlight_simplestreams::Location;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use tempfile::TempDir;

use crate::{data_dir::default_directory, terminal};

#[derive(Subcommand)]
pub enum Command {
    /// Build the kernel and initrd that machines run to install, and give them to the server
    Build(Build),
}

const ARCHIVE_FLAGS: [&str; 3] = ["mirror", "suite", "keyring"];

#[derive(Args)]
pub struct Build {
    /// A .deb to take the kernel from, in place of Debian's archive. Repeat it if the kernel and
    /// its modules are packaged apart
    #[arg(long, value_name = "FILE|URL", conflicts_with_all = ARCHIVE_FLAGS)]
    kernel_package: Vec<String>,
    /// Take the kernel that this host runs
    #[arg(long, conflicts_with = "kernel_package", conflicts_with_all = ARCHIVE_FLAGS)]
    host: bool,
    /// Add firmware from a directory that is laid out like /lib/firmware
    #[arg(long, value_name = "DIR")]
    firmware: Option<PathBuf>,
    /// The machines' processor: amd64 or arm64 [default: this host's]
    #[arg(long)]
    arch: Option<Arch>,
    /// This version of firstlight as compiled for --arch [default: the one that is running]
    #[arg(long, value_name = "FILE")]
    installer: Option<PathBuf>,
    /// A mirror of Debian's archive
    #[arg(long, value_name = "URL", default_value = DEFAULT_MIRROR)]
    mirror: String,
    /// The release whose kernel to take, such as bookworm or trixie-backports
    #[arg(long, default_value = DEFAULT_SUITE)]
    suite: String,
    /// The keys that may sign the mirror [default: Debian's]
    #[arg(long, value_name = "FILE")]
    keyring: Option<PathBuf>,
    /// The server's data directory [default: /var/lib/firstlight for root, else
    /// ~/.local/share/firstlight]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Write vmlinuz and initrd.img here, and leave the data directory alone
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let Self::Build(build) = self;
        let options = build.options()?;
        if let Some(output) = &build.output {
            return build_into(output, &options);
        }
        let data_dir = build.data_dir.unwrap_or_else(default_directory);
        let built = build_with_progress(&data_dir.join(ramdisk::DIRECTORY), &options)?;
        terminal::note(format!("a server on {} will use it from now on", data_dir.display()));
        print_paths(&built.kernel, &built.initrd)
    }
}

impl Build {
    fn options(&self) -> anyhow::Result<Options> {
        let arch = self.arch.or(Arch::native());
        let arch =
            arch.context("this host is neither amd64 nor arm64; give --arch and --installer")?;
        // URLs are parsed here and not by clap, whose message would quote a password.
        let kernel = if self.host {
            Kernel::host()
        } else if self.kernel_package.is_empty() {
            Kernel::Archive(Archive {
                mirror: self.mirror.parse().context("--mirror")?,
                suite: self.suite.clone(),
                keyring: self.keyring.clone(),
                ..Archive::default()
            })
        } else {
            let sources = self.kernel_package.iter().map(|source| source.parse::<Location>());
            Kernel::Packages(sources.collect::<Result<_, _>>().context("--kernel-package")?)
        };
        Ok(Options {
            arch,
            kernel,
            firmware: self.firmware.clone(),
            installer: self.installer.clone(),
        })
    }
}

fn build_into(output: &Path, options: &Options) -> anyhow::Result<()> {
    let unwritable = || format!("cannot write to {}", output.display());
    fs::create_dir_all(output).with_context(unwritable)?;
    // /tmp may be in memory, and too small for an unpacked kernel.
    let cache = TempDir::with_prefix_in(".ramdisk-", output).with_context(unwritable)?;
    let built = build_with_progress(cache.path(), options)?;
    let kernel = output.join("vmlinuz");
    let initrd = output.join("initrd.img");
    for (source, target) in [(&built.kernel, &kernel), (&built.initrd, &initrd)] {
        // A web server is likely to read them.
        fs::set_permissions(source, Permissions::from_mode(0o644))
            .and_then(|()| fs::rename(source, target))
            .with_context(unwritable)?;
    }
    print_paths(&kernel, &initrd)
}

fn build_with_progress(cache: &Path, options: &Options) -> anyhow::Result<ramdisk::Ramdisk> {
    let style = ProgressStyle::with_template("{bar:24} {bytes} of {total_bytes}, {bytes_per_sec}")?;
    let bar = Mutex::new(None::<ProgressBar>);
    let report = |progress: Progress| {
        let mut bar = bar.lock().unwrap_or_else(PoisonError::into_inner);
        match progress {
            Progress::Download { done, total: Some(total) } => {
                // It clears itself when dropped, and shows only on a terminal.
                let new = || ProgressBar::new(total).with_style(style.clone());
                bar.get_or_insert_with(new).set_position(done);
            }
            Progress::Download { total: None, .. } => {}
            Progress::Step(step) => {
                *bar = None;
                terminal::note(step);
            }
            Progress::Warning(warning) => {
                *bar = None;
                terminal::note(format!("warning: {warning}"));
            }
        }
    };
    let built = ramdisk::build(cache, options, &report)?;
    terminal::note(format!(
        "built the RAM system for {} with Linux {}: the initrd is {}, and unpacks to {}",
        options.arch,
        built.release,
        HumanBytes(built.initrd.metadata()?.len()),
        HumanBytes(built.unpacked_size)
    ));
    Ok(built)
}

fn print_paths(kernel: &Path, initrd: &Path) -> anyhow::Result<()> {
    terminal::print_line(kernel.display())?;
    terminal::print_line(initrd.display())
}
