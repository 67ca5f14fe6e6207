//! Does udev's part: loads a driver for each device, also for those that appear later.

mod index;

use std::{
    collections::HashSet,
    ffi::CString,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use rustix::{
    io::Errno,
    system::{finit_module, uname},
};

use self::index::Index;
use crate::{cmdline::Cmdline, hardware::Sysfs, log::Log};

pub const CURE: &str = "build the RAM system from a kernel that has its driver \
    (`firstlight ramdisk build --kernel-package FILE`), or add its firmware (`--firmware DIR`)";

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Nothing says that every disk has been found. This long without a new device stands for that.
const SETTLE_TIME: Duration = Duration::from_secs(3);
/// No device asks for these in time.
const ALWAYS: [&str; 2] = ["efivarfs", "sd_mod"];
/// The driver would run modprobe for this, and there is none.
const MORE_SOFT_DEPENDENCIES: &str = "softdep mlx4_core post: mlx4_en";
/// With this, a controller's driver has found its disks by the time that it has loaded.
const SCSI_SCAN: (&str, &str) = ("scsi_mod", "scan=sync");

/// The thread that loads drivers.
pub struct Drivers {
    sysfs: Sysfs,
    /// `None` while it is loading.
    idle_since: Arc<Mutex<Option<Instant>>>,
}

struct Loader {
    directory: PathBuf,
    index: Index,
    cmdline: Cmdline,
    log: Log,
    tried_modules: HashSet<String>,
}

impl Drivers {
    /// Returns once the modules that are always wanted have been loaded.
    pub fn start(sysfs: &Sysfs, cmdline: &Cmdline, log: &Log) -> anyhow::Result<Self> {
        let mut loader = Loader::new(cmdline, log)?;
        for name in ALWAYS {
            loader.load(name);
        }
        let idle_since = Arc::default();
        let watcher = Self { sysfs: sysfs.clone(), idle_since: Arc::clone(&idle_since) };
        thread::Builder::new().spawn(move || watcher.watch(loader))?;
        Ok(Self { sysfs: sysfs.clone(), idle_since })
    }

    /// Whether devices have stopped appearing.
    pub fn has_settled(&self) -> bool {
        let is_quiet = self.idle_since.lock().is_some_and(|since| since.elapsed() >= SETTLE_TIME);
        is_quiet && !self.sysfs.has_starting_controller()
    }

    fn watch(&self, mut loader: Loader) -> ! {
        let mut seen_devices = HashSet::new();
        let mut event_count = None;
        let mut has_warned = false;
        loop {
            let count = Some(self.sysfs.event_count());
            if count != event_count {
                event_count = count;
                *self.idle_since.lock() = None;
                for modalias in self.sysfs.new_modaliases(&mut seen_devices) {
                    loader.load(&modalias);
                }
                *self.idle_since.lock() = Some(Instant::now());
                continue;
            }
            if !has_warned && self.has_settled() {
                has_warned = true;
                for device in self.sysfs.devices_without_driver() {
                    loader.log.warn(format!("{device} has no driver; to use it, {CURE}"));
                }
            }
            thread::sleep(POLL_INTERVAL);
        }
    }
}

impl Loader {
    fn new(cmdline: &Cmdline, log: &Log) -> anyhow::Result<Self> {
        let release = uname().release().to_string_lossy().into_owned();
        let directory = Path::new("/lib/modules").join(&release);
        ensure!(
            directory.exists(),
            "the initrd has no modules for the kernel {release}; boot both from one \
             `firstlight ramdisk build`"
        );
        let read = |name| {
            fs::read_to_string(directory.join(name)).with_context(|| {
                format!("cannot read the initrd's {name}; run `firstlight ramdisk build` again")
            })
        };
        let mut index =
            Index::parse(&read("modules.dep")?, &read("modules.alias")?, &read("modules.softdep")?);
        index.add_soft_dependencies(MORE_SOFT_DEPENDENCIES);
        Ok(Self {
            directory,
            index,
            cmdline: cmdline.clone(),
            log: log.clone(),
            tried_modules: HashSet::new(),
        })
    }

    /// Takes a name or a modalias. One that is built in, or that nothing serves, needs nothing.
    fn load(&mut self, wanted: &str) {
        for driver in self.index.find(wanted) {
            if self.cmdline.blacklists(driver) {
                continue;
            }
            for (name, path) in self.index.load_order(driver, &mut self.tried_modules) {
                if let Err(error) = self.insert(name, path) {
                    self.log.warn(format!("cannot load the module {name}: {error}"));
                }
            }
        }
    }

    fn insert(&self, name: &str, path: &str) -> io::Result<()> {
        let mut parameters = self.cmdline.module_parameters(name);
        if name == SCSI_SCAN.0 {
            parameters.insert(0, SCSI_SCAN.1.to_owned());
        }
        let file = File::open(self.directory.join(path))?;
        match finit_module(file, &CString::new(parameters.join(" "))?, 0) {
            // A module says "no device" if it is for another processor or hypervisor.
            Ok(()) | Err(Errno::EXIST | Errno::NODEV) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
