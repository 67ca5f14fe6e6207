//! A kernel's files on disk: as installed on this host, or as unpacked from packages.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use crate::{
    Error, Result,
    debian::deb,
    error::{At, invalid},
};

/// Ubuntu's modules, the largest known, are a quarter of this.
const MAX_UNPACKED_SIZE: u64 = 4 << 30;

pub struct KernelTree {
    /// As `uname -r` prints it.
    pub release: String,
    pub image: PathBuf,
    /// The parent of `kernel/` and `modules.builtin`.
    pub modules: PathBuf,
}

impl KernelTree {
    pub fn installed(root: &Path, release: &str) -> Result<Self> {
        let lacks = |what| {
            Error::Kernel(format!(
                "kernel {release} has no {what} under {}; reboot if it has been upgraded, or leave \
                 out --host to use Debian's",
                root.display()
            ))
        };
        Self::find(root, release, lacks)
    }

    /// The one kernel that [`unpack`] has put under `root`.
    pub fn unpacked(root: &Path) -> Result<Self> {
        let lacks = |what| {
            Error::Kernel(format!(
                "the package holds no {what}; give --kernel-package the one with a version in its \
                 name, and repeat the flag if the kernel and its modules are packaged apart"
            ))
        };
        let entries = fs::read_dir(root.join("lib/modules")).into_iter().flatten().flatten();
        let mut releases: Vec<_> =
            entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        releases.sort();
        match &releases[..] {
            [] => Err(lacks("modules")),
            [release] => Self::find(root, release, lacks),
            _ => Err(Error::Kernel(format!(
                "the packages hold several kernels ({}); give those of one",
                releases.join(", ")
            ))),
        }
    }

    fn find(root: &Path, release: &str, lacks: impl Fn(&'static str) -> Error) -> Result<Self> {
        let places = ["lib/modules", "usr/lib/modules"].map(|place| root.join(place).join(release));
        let modules = places.into_iter().find(|place| place.join("kernel").is_dir());
        let modules = modules.ok_or_else(|| lacks("modules"))?;
        // Fedora, Arch and Debian 14 keep these beside the modules.
        let file = |name: &str| {
            let places = [root.join(format!("boot/{name}-{release}")), modules.join(name)];
            places.into_iter().find(|place| place.is_file())
        };
        let image = file("vmlinuz").ok_or_else(|| lacks("vmlinuz"))?;
        let config = file("config").and_then(|path| fs::read_to_string(path).ok());
        if config.is_some_and(|config| !config.lines().any(|line| line == "CONFIG_RD_ZSTD=y")) {
            return Err(Error::Kernel(format!(
                "kernel {release} cannot unpack a zstd initrd; use Linux 5.9 or later, with \
                 CONFIG_RD_ZSTD"
            )));
        }
        Ok(Self { release: release.to_owned(), image, modules })
    }
}

/// Unpacks a package's part of a kernel under `root`. `name` is what errors call the package.
pub fn unpack(package: &Path, name: &str, root: &Path) -> Result<()> {
    let file = File::open(package).at(package)?;
    let unpacked = deb::for_each_file(&file, MAX_UNPACKED_SIZE, |path, content| {
        // From Debian 13 on, packages put everything under /usr.
        let path = path.strip_prefix("usr/").unwrap_or(path);
        if !path.starts_with("boot/") && !path.starts_with("lib/modules/") {
            return Ok(());
        }
        let target = root.join(path);
        fs::create_dir_all(target.parent().ok_or_else(|| invalid("a file has no name"))?)?;
        io::copy(content, &mut File::create(target)?).map(drop)
    });
    unpacked.map_err(|cause| match cause.kind() {
        io::ErrorKind::StorageFull => Error::Io { path: root.to_owned(), cause },
        _ => Error::Package { name: name.to_owned(), cause },
    })
}
