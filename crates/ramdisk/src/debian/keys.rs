//! The keys that may sign an archive: from files on this host, or from the archive itself.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use firstlight_simplestreams::Keyring;

use super::deb;
use crate::{Archive, Error, Result};

/// Debian's keyring package unpacks to 300 kB.
pub const MAX_KEYRING_PACKAGE_SIZE: u64 = 8 << 20;

/// The keys of `--keyring`, or else of the system. There may be none.
pub fn local(archive: &Archive) -> Result<Keyring> {
    if let Some(path) = &archive.keyring {
        return read(path);
    }
    let mut keys = Keyring::default();
    for path in archive.system_keyrings.iter().filter(|path| path.exists()) {
        keys.extend(read(path)?);
    }
    Ok(keys)
}

fn read(path: &Path) -> Result<Keyring> {
    let unusable = |problem: String| Error::Keyring { path: path.to_owned(), problem };
    let file = fs::read(path).map_err(|error| unusable(format!("{error}; check --keyring")))?;
    Keyring::parse(&file).map_err(|error| unusable(error.to_string()))
}

/// The keys in a package that have one of the `fingerprints`. Nothing vouches for the package, but
/// a fingerprint is a digest of its key, and a subkey counts only if that key has signed it.
pub fn pinned(package: &Path, fingerprints: &[String]) -> io::Result<Keyring> {
    let mut offered = Keyring::default();
    deb::for_each_file(&File::open(package)?, MAX_KEYRING_PACKAGE_SIZE, |path, content| {
        // Its other files repeat these keys, or hold those that Debian has withdrawn.
        if path.starts_with("usr/share/keyrings/debian-archive-keyring.") {
            let mut file = Vec::new();
            content.read_to_end(&mut file)?;
            offered.extend(Keyring::parse(&file).unwrap_or_default());
        }
        Ok(())
    })?;
    let mut keys = Keyring::default();
    for fingerprint in fingerprints {
        keys.extend(offered.clone().only(fingerprint).unwrap_or_default());
    }
    Ok(keys)
}
