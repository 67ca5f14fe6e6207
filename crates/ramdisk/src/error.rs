//! Why a RAM system could not be built. Each message ends with what to do about it.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::Arch;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "cannot fetch {0}; check the network and https_proxy, or run `firstlight ramdisk build` \
         with another --mirror or --suite, or offline with --kernel-package FILE"
    )]
    Unavailable(String),
    #[error(
        "{0}; the mirror may be in the middle of an update, so try again, or run \
         `firstlight ramdisk build` with another --mirror"
    )]
    Mismatch(String),
    #[error("{url}: {problem}; run `firstlight ramdisk build` with another --mirror or --keyring")]
    Untrusted { url: String, problem: String },
    #[error(
        "{url} expired at {until}; check this host's clock, or run `firstlight ramdisk build` \
         with a --mirror that is up to date"
    )]
    Expired { url: String, until: String },
    #[error("{url}: {problem}; check --mirror, --suite and --arch")]
    Archive { url: String, problem: String },
    #[error("{}: {problem}", .path.display())]
    Keyring { path: PathBuf, problem: String },
    #[error(
        "cannot unpack {name}: {cause}; --kernel-package takes a whole .deb, such as Debian's \
         linux-image-VERSION-amd64"
    )]
    Package { name: String, cause: io::Error },
    /// The kernel or its modules will not do. The text has its own cure.
    #[error("{0}")]
    Kernel(String),
    #[error("cannot use {} as the installer: {problem}", .path.display())]
    Installer { path: PathBuf, problem: String },
    #[error(
        "the RAM system for {0} needs this version of firstlight as compiled for {0}; run \
         `firstlight ramdisk build --arch {0} --installer FILE`"
    )]
    ForeignArch(Arch),
    #[error("--firmware {}: {problem}", .path.display())]
    Firmware { path: PathBuf, problem: String },
    #[error("{} is damaged or missing; run `firstlight ramdisk build` again", .0.display())]
    Damaged(PathBuf),
    #[error("{}: {cause}{}", .path.display(), cure(.cause))]
    Io { path: PathBuf, cause: io::Error },
}

impl Error {
    /// Whether the same call may succeed later, with no help from an operator.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Mismatch(_))
    }
}

fn cure(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "; run as its owner, or as root",
        io::ErrorKind::StorageFull => "; a build needs about 700 MB free",
        _ => "",
    }
}

/// Names the file in an I/O error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { path: path.to_owned(), cause })
    }
}

/// For a reader that meets bad bytes.
pub(crate) fn invalid(problem: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.to_string())
}
