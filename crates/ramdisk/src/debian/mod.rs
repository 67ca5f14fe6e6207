//! Fetches the current kernel from a Debian archive, checked as apt would check it: a trusted key
//! signs `InRelease`, which has the digest of `Packages`, which has that of each package.

mod control;
pub mod deb;
mod keys;
mod packages;
mod release;
mod version;

use std::{
    fs::{self, File},
    io::{self, BufReader},
    path::Path,
};

use firstlight_simplestreams::{
    Location, TreePath,
    openpgp::{Cleartext, SignatureError},
};
use jiff::Timestamp;
use packages::{Index, KEYRING_PACKAGE, Package};
use release::Release;

use crate::{
    Arch, Archive, Error, Progress, Report, Result,
    cache::{Cache, Kind, Name},
    decompress,
    download::{Listed, MAX_PACKAGE_SIZE, download},
    error::At,
};

/// Each is several times what Debian has.
const MAX_RELEASE_SIZE: u64 = 4 << 20;
const MAX_INDEX_SIZE: u64 = 256 << 20;

/// Puts the kernel's packages in the cache, unless they are there.
pub fn fetch_kernel(
    archive: &Archive,
    arch: Arch,
    cache: &Cache,
    report: Report,
) -> Result<Vec<Name>> {
    let mirror = Mirror { archive, arch, cache, report };
    let index = mirror.verified_index()?;
    let mut names = Vec::new();
    for package in index.kernel(arch).map_err(|cause| mirror.bad_index(cause))? {
        let name = Name::new(Kind::Package, &package.listed.sha256);
        if !cache.is_intact(&name) {
            let file = cache.scratch("package");
            mirror.fetch_package(package, MAX_PACKAGE_SIZE, &file)?;
            cache.keep(Kind::Package, &file)?;
        }
        names.push(name);
    }
    Ok(names)
}

struct Mirror<'a> {
    archive: &'a Archive,
    arch: Arch,
    cache: &'a Cache,
    report: Report<'a>,
}

impl Mirror<'_> {
    fn verified_index(&self) -> Result<Index> {
        let local_keys = keys::local(self.archive)?;
        let source = self.locate(&format!("dists/{}/InRelease", self.archive.suite))?;
        let url = source.to_string();
        let untrusted = |problem: SignatureError| Error::Untrusted {
            url: url.clone(),
            problem: match problem {
                SignatureError::UnknownKey { key } => {
                    format!("no trusted key signed it, only {key}")
                }
                problem => problem.to_string(),
            },
        };
        (self.report)(Progress::Step(&format!("reading {url}")));
        let file = self.cache.scratch("InRelease");
        download(&source, None, MAX_RELEASE_SIZE, &file, self.report)?;
        let signed = fs::read(&file).at(&file)?;
        let message = Cleartext::parse(&String::from_utf8_lossy(&signed)).map_err(untrusted)?;
        let release = Release::new(url.clone(), &message.text);
        let now = Timestamp::now();

        match local_keys.verify(&message, now) {
            Ok(()) => {
                release.check(&self.archive.suite, now)?;
                self.fetch_index(&release)
            }
            // This host is not Debian, or its keyring is older than the suite.
            Err(SignatureError::UnknownKey { .. }) if self.archive.keyring.is_none() => {
                (self.report)(Progress::Step(
                    "this host lacks the archive's key, so checking it by a built-in fingerprint",
                ));
                let index = self.fetch_index(&release)?;
                self.pinned_keys(&index)?.verify(&message, now).map_err(untrusted)?;
                release.check(&self.archive.suite, now)?;
                Ok(index)
            }
            Err(problem) => Err(untrusted(problem)),
        }
    }

    fn pinned_keys(&self, index: &Index) -> Result<firstlight_simplestreams::Keyring> {
        let lacking = |cause: io::Error| Error::Untrusted {
            url: self.archive.mirror.to_string(),
            problem: format!("this host lacks its key, and cannot take it from there ({cause})"),
        };
        let package = index.newest(KEYRING_PACKAGE).map_err(lacking)?;
        let file = self.cache.scratch("keyring");
        self.fetch_package(package, keys::MAX_KEYRING_PACKAGE_SIZE, &file)?;
        keys::pinned(&file, &self.archive.fingerprints).map_err(lacking)
    }

    fn fetch_index(&self, release: &Release) -> Result<Index> {
        let (path, listed) = release.packages_index(self.arch)?;
        let file = self.cache.scratch("Packages");
        let suite = &self.archive.suite;
        (self.report)(Progress::Step(&format!("fetching the list of packages in {suite}")));
        let fetch = |path: &str| {
            self.fetch(&format!("dists/{suite}/{path}"), &listed, MAX_INDEX_SIZE, &file)
        };
        let by_hash = format!("main/binary-{}/by-hash/SHA256/{}", self.arch, listed.sha256);
        // Some mirrors copy the release file's promise, and not those directories.
        if !release.has_by_hash() || fetch(&by_hash).is_err() {
            fetch(&path)?;
        }
        let text = decompress::reader(&path, File::open(&file).at(&file)?, MAX_INDEX_SIZE);
        text.and_then(|text| Index::read(BufReader::new(text)))
            .map_err(|cause| self.bad_index(cause))
    }

    fn fetch_package(&self, package: &Package, limit: u64, target: &Path) -> Result<()> {
        (self.report)(Progress::Step(&format!("fetching {}", package.name)));
        self.fetch(&package.path, &package.listed, limit, target)
    }

    fn fetch(&self, path: &str, listed: &Listed, limit: u64, target: &Path) -> Result<()> {
        download(&self.locate(path)?, Some(listed), limit, target, self.report)
    }

    fn locate(&self, path: &str) -> Result<Location> {
        let mirror = &self.archive.mirror;
        let path = path.parse::<TreePath>();
        let path = path.map_err(|error| Error::Archive {
            url: mirror.to_string(),
            problem: error.to_string(),
        })?;
        Ok(mirror.join(&path))
    }

    fn bad_index(&self, cause: io::Error) -> Error {
        let problem = format!("cannot use the list of packages in {}: {cause}", self.archive.suite);
        Error::Archive { url: self.archive.mirror.to_string(), problem }
    }
}
