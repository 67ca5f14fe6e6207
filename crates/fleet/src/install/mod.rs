//! What our own installer needs before a machine can use it: the RAM system, and the profile's
//! image, fetched and verified. Both take minutes, so they are made in the background.

mod disk_images;
mod downloads;
mod jobs;

use std::{path::PathBuf, sync::Arc, time::Duration};

use firstlight_model::{ByteSize, install::InstallSetting};
use firstlight_netboot::{Arch, LocalFiles};

pub(crate) use self::disk_images::ReadyImage;
use self::{disk_images::DiskImages, downloads::Downloads, jobs::Jobs};
pub use self::{
    disk_images::check_image,
    jobs::{Activity, Progress, Readiness, Wait},
};
use crate::catalog::Catalog;

/// After this long, the builder is asked again, in case an operator has built another by hand.
const RAM_SYSTEM_LIFE: Duration = Duration::from_secs(10);

/// The flags of `firstlight serve` describe each value.
pub struct InstallPolicy {
    pub builder: Arc<dyn RamSystemBuilder>,
    /// Absolute, as is `image_directory`. The builder's files are under it.
    pub ram_system_directory: PathBuf,
    pub image_directory: PathBuf,
    pub image_cache_size: ByteSize,
    pub local_boot: bool,
    /// The disk goes first in a machine's boot order, since no server will be there to send it on.
    pub boots_first: bool,
}

#[derive(Clone, Debug)]
pub struct RamSystem {
    pub kernel: PathBuf,
    pub initrd: PathBuf,
}

pub trait RamSystemBuilder: Send + Sync {
    /// Blocks while it builds what is missing. `arch` is `amd64` or `arm64`. An error has its cure.
    fn ensure(&self, arch: &str, progress: &Progress) -> Result<RamSystem, String>;
}

pub struct Installs {
    builder: Arc<dyn RamSystemBuilder>,
    ram_systems: Jobs<String, RamSystem>,
    images: DiskImages,
    pub(crate) boots_first: bool,
}

/// Debian's name for a machine's processor. If firmware has not said, it is taken to be ours.
pub fn arch_name(firmware: Option<Arch>) -> &'static str {
    let is_arm = firmware.map_or(cfg!(target_arch = "aarch64"), |arch| arch == Arch::Arm64);
    if is_arm { "arm64" } else { "amd64" }
}

impl Installs {
    pub(crate) fn new(policy: InstallPolicy, catalog: Catalog, local_files: LocalFiles) -> Self {
        let fetcher = catalog.search.fetcher.clone();
        let downloads = Downloads::new(policy.image_directory, policy.image_cache_size, fetcher);
        Self {
            builder: policy.builder,
            ram_systems: Jobs::new(),
            images: DiskImages::new(catalog, local_files, downloads),
            boots_first: policy.boots_first,
        }
    }

    /// Starts on both parts, and says how far the first that is not ready has come.
    pub async fn prepare(&self, setting: &InstallSetting, arch: &str, wait: Wait) -> Readiness<()> {
        match tokio::join!(self.image(setting, arch, wait), self.ram_system(arch, wait)) {
            (Readiness::Failed(reason), _) | (_, Readiness::Failed(reason)) => {
                Readiness::Failed(reason)
            }
            (Readiness::Working(activity), _) | (_, Readiness::Working(activity)) => {
                Readiness::Working(activity)
            }
            (Readiness::Ready(_), Readiness::Ready(_)) => Readiness::Ready(()),
        }
    }

    pub(crate) async fn image(
        &self,
        setting: &InstallSetting,
        arch: &str,
        wait: Wait,
    ) -> Readiness<ReadyImage> {
        self.images.get(setting, arch, wait).await
    }

    pub(crate) async fn ram_system(&self, arch: &str, wait: Wait) -> Readiness<RamSystem> {
        let (builder, owned) = (self.builder.clone(), arch.to_owned());
        let build = move |progress: Progress, _| async move {
            progress.step("checking the RAM system");
            let built =
                tokio::task::spawn_blocking(move || builder.ensure(&owned, &progress)).await;
            let built = built.map_err(|cause| cause.to_string()).flatten();
            let built = built.map_err(|reason| format!("cannot build the RAM system: {reason}"))?;
            Ok((built, RAM_SYSTEM_LIFE))
        };
        self.ram_systems.get(arch.to_owned(), wait, build).await
    }
}
