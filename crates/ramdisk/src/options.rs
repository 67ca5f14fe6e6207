//! What to build from, and what a caller hears meanwhile.

use std::path::PathBuf;

use firstlight_simplestreams::Location;

use crate::Arch;

/// Stable's release file has no expiry, so only TLS keeps an old one from being replayed.
pub const DEFAULT_MIRROR: &str = "https://deb.debian.org/debian";
pub const DEFAULT_SUITE: &str = "stable";

const SYSTEM_KEYRINGS: [&str; 2] = [
    "/usr/share/keyrings/debian-archive-keyring.pgp",
    "/usr/share/keyrings/debian-archive-keyring.gpg",
];

/// Debian's archive key and stable release key, for Debian 12 and for 13. The archive key of one
/// release also signs the next. See <https://ftp-master.debian.org/keys.html>.
const FINGERPRINTS: [&str; 4] = [
    "B8B80B5B623EAB6AD8775C45B7C5D7D6350947F8",
    "4D64FEC119C2029067D6E791F8D2585B8783D481",
    "04B54C3CDCA79751B16BC6B5225629DF75B188BD",
    "41587F7DB8C774BCCF131416762F67A0B2C39DE4",
];

#[derive(Clone, Debug)]
pub struct Options {
    pub arch: Arch,
    pub kernel: Kernel,
    /// A directory laid out like `/lib/firmware`.
    pub firmware: Option<PathBuf>,
    /// The program to be `/init`, in place of the running one.
    pub installer: Option<PathBuf>,
}

impl Options {
    /// Debian's stable kernel, and the running program.
    pub fn new(arch: Arch) -> Self {
        Self { arch, kernel: Kernel::Archive(Archive::default()), firmware: None, installer: None }
    }
}

/// Where the kernel and its modules come from.
#[derive(Clone, Debug)]
pub enum Kernel {
    Archive(Archive),
    /// Debian packages that together hold one kernel. Nothing vouches for them.
    Packages(Vec<Location>),
    /// A kernel that is installed under `root`.
    Installed {
        root: PathBuf,
        release: String,
    },
}

impl Kernel {
    /// The kernel that this host runs.
    pub fn host() -> Self {
        let release = rustix::system::uname().release().to_string_lossy().into_owned();
        Self::Installed { root: "/".into(), release }
    }
}

/// A Debian archive, and whose signature it needs.
#[derive(Clone, Debug)]
pub struct Archive {
    /// The parent of `dists/`.
    pub mirror: Location,
    pub suite: String,
    /// If given, its keys are the only ones trusted.
    pub keyring: Option<PathBuf>,
    /// Otherwise those of these files are, where they exist.
    pub system_keyrings: Vec<PathBuf>,
    /// So are the keys with these fingerprints, which the archive itself may supply.
    pub fingerprints: Vec<String>,
}

impl Default for Archive {
    fn default() -> Self {
        Self {
            mirror: DEFAULT_MIRROR.parse().expect("the default is a URL"),
            suite: DEFAULT_SUITE.to_owned(),
            keyring: None,
            system_keyrings: SYSTEM_KEYRINGS.map(PathBuf::from).into(),
            fingerprints: FINGERPRINTS.map(String::from).into(),
        }
    }
}

/// The texts may hold names that a mirror or a package chose, so escape them for a terminal.
#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    Step(&'a str),
    /// Comes for every few kilobytes. `done` goes back if a download starts over.
    Download {
        done: u64,
        total: Option<u64>,
    },
    Warning(&'a str),
}

pub type Report<'a> = &'a (dyn Fn(Progress<'_>) + Sync);
