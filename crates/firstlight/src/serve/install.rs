//! The flags by which `firstlight serve` installs machines, and the RAM system that it does so with.

use std::{
    path::{self, Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use clap::Args;
use firstlight_fleet::install::{InstallPolicy, Progress, RamSystem, RamSystemBuilder};
use firstlight_model::ByteSize;
use firstlight_ramdisk::{
    self as ramdisk, Archive, DEFAULT_MIRROR, DEFAULT_SUITE, Kernel, Options,
};

use crate::config::values::Switch;

/// In the data directory.
const IMAGE_DIRECTORY: &str = "disk-images";

#[derive(Args)]
#[command(next_help_heading = "Installing")]
pub struct InstallFlags {
    /// Send each known machine that is not to netboot to its disk at once, where silence would keep
    /// its firmware waiting. Machines that we have installed always are
    #[arg(long, switch = false)]
    local_boot: bool,
    #[command(flatten)]
    pub ramdisk: RamdiskFlags,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Installing")]
pub struct RamdiskFlags {
    /// The mirror of Debian's archive to build the RAM system from, if `ramdisk build` has made none
    #[arg(long, value_name = "URL", default_value = DEFAULT_MIRROR)]
    ramdisk_mirror: String,
    /// The release whose kernel to take
    #[arg(long, value_name = "SUITE", default_value = DEFAULT_SUITE)]
    ramdisk_suite: String,
    /// The keys that may sign that mirror [default: Debian's]
    #[arg(long, value_name = "FILE")]
    ramdisk_keyring: Option<PathBuf>,
}

struct Builder {
    directory: PathBuf,
    archive: Archive,
}

impl InstallFlags {
    /// What is built and fetched is kept under `data_dir`.
    pub fn policy(
        &self,
        data_dir: &Path,
        image_cache_size: ByteSize,
    ) -> anyhow::Result<InstallPolicy> {
        let RamdiskFlags { ramdisk_mirror, ramdisk_suite, ramdisk_keyring } = self.ramdisk.clone();
        let archive = Archive {
            // Parsed here and not by clap, whose message would quote a password.
            mirror: ramdisk_mirror.parse().context("--ramdisk-mirror")?,
            suite: ramdisk_suite,
            keyring: ramdisk_keyring,
            ..Archive::default()
        };
        let data_dir = path::absolute(data_dir)?;
        let directory = data_dir.join(ramdisk::DIRECTORY);
        Ok(InstallPolicy {
            builder: Arc::new(Builder { directory: directory.clone(), archive }),
            ram_system_directory: directory,
            image_directory: data_dir.join(IMAGE_DIRECTORY),
            image_cache_size,
            local_boot: self.local_boot,
            boots_first: false,
        })
    }
}

impl RamSystemBuilder for Builder {
    fn ensure(&self, arch: &str, progress: &Progress) -> Result<RamSystem, String> {
        let arch = arch.parse()?;
        let options =
            Options { kernel: Kernel::Archive(self.archive.clone()), ..Options::new(arch) };
        let report = |event: ramdisk::Progress<'_>| match event {
            ramdisk::Progress::Step(step) => {
                tracing::info!("building the RAM system: {step}");
                progress.step(format!("building the RAM system: {step}"));
            }
            ramdisk::Progress::Download { done, total } => progress.bytes(done, total),
            ramdisk::Progress::Warning(warning) => tracing::warn!("{warning}"),
        };
        match ramdisk::ensure(&self.directory, &options, &report) {
            Ok(built) => Ok(RamSystem { kernel: built.kernel, initrd: built.initrd }),
            Err(error) => Err(format!(
                "{error}; name another --ramdisk-mirror, or run `firstlight ramdisk build`, which \
                 works offline too"
            )),
        }
    }
}
