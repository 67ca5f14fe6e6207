//! Files of this host. Only those that the operator named, or put under a root, are ever opened.

use std::{
    fmt::Display,
    fs::{File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use aws_lc_rs::digest::{self, Digest, SHA256};
use quick_cache::sync::Cache;
use tokio::task::spawn_blocking;

use super::{Content, Disk, FileError, OpenFile, check_digest};
use crate::{
    Source,
    flight::{Flight, Flights},
};

const MAX_DIGESTS: usize = 1024;

#[derive(Clone)]
pub struct LocalFiles(Arc<Inner>);

struct Inner {
    roots: Vec<PathBuf>,
    /// Like roots, but they need not exist yet, and no relative path is looked for in them.
    catalogs: Vec<PathBuf>,
    named: Vec<PathBuf>,
    digests: Cache<Version, Digest>,
    /// Which disk a path is on is not known until it is open. Callers share one call for each
    /// path, so that a path which hangs takes one thread, however many machines ask for it.
    opens: Flights<PathBuf, Result<Opened, FileError>>,
    searches: Flights<PathBuf, PathBuf>,
}

type Opened = (Arc<OpenFile>, Metadata);

/// Changes whenever a file's content may have.
type Version = ([u64; 3], [i64; 2]);

impl LocalFiles {
    /// Allows whatever is under `roots`, and the `named` files wherever their links lead.
    pub fn new(roots: &[PathBuf], named: &[&Path]) -> Result<Self, FileError> {
        let mut absolute = Vec::new();
        for root in roots {
            root.read_dir().map_err(|error| unreadable(root, error))?;
            absolute.push(std::path::absolute(root).map_err(|error| unreadable(root, error))?);
        }
        let named = named.iter().map(|path| path.to_path_buf()).collect();
        let files = Self::allowing(absolute, Vec::new(), named);
        files.0.named.iter().try_for_each(|path| files.check(path))?;
        Ok(files)
    }

    /// Also allows whatever is under these directories, which are absolute.
    pub fn with_catalogs(self, catalogs: Vec<PathBuf>) -> Self {
        Self::allowing(self.0.roots.clone(), catalogs, self.0.named.clone())
    }

    fn allowing(roots: Vec<PathBuf>, catalogs: Vec<PathBuf>, named: Vec<PathBuf>) -> Self {
        Self(Arc::new(Inner {
            roots,
            catalogs,
            named,
            digests: Cache::new(MAX_DIGESTS),
            opens: Flights::default(),
            searches: Flights::default(),
        }))
    }

    /// Takes a relative path from the first root that has it. This may wait for the disk.
    pub fn locate(&self, path: &Path) -> PathBuf {
        if let Some(place) = self.only_place(path) {
            return place;
        }
        let places = || self.0.roots.iter().map(|root| root.join(path));
        places().find(|place| place.exists()).or(places().next()).unwrap_or(path.to_owned())
    }

    /// As [`Self::locate`], without blocking the caller's thread.
    pub async fn locate_async(&self, path: &Path) -> PathBuf {
        if let Some(place) = self.only_place(path) {
            return place;
        }
        let found = self.share(&self.0.searches, path, Self::locate).await;
        found.unwrap_or_else(|| path.to_owned())
    }

    /// Where `path` must be, if that takes no search.
    fn only_place(&self, path: &Path) -> Option<PathBuf> {
        match self.0.roots.as_slice() {
            _ if path.is_absolute() => Some(path.to_owned()),
            [root] => Some(root.join(path)),
            _ => None,
        }
    }

    /// Whether `path` could be served now. This may wait for the disk.
    pub fn check(&self, path: &Path) -> Result<(), FileError> {
        self.open_allowed(path).map(drop)
    }

    /// As [`Self::check`], without blocking the caller's thread.
    pub async fn check_async(&self, path: &Path) -> Result<(), FileError> {
        self.open(path, None).await.map(drop)
    }

    /// As [`Self::check`], for a file that must have this hash.
    pub async fn verify(&self, path: &Path, sha256: &[u8; 32]) -> Result<(), FileError> {
        self.open(path, Some(sha256)).await.map(drop)
    }

    pub(crate) async fn open(
        &self,
        path: &Path,
        sha256: Option<&[u8; 32]>,
    ) -> Result<Content, FileError> {
        let opened = self.share(&self.0.opens, path, |files, path| {
            let (file, about) = files.open_allowed(path)?;
            Ok((OpenFile::new(file, Disk::of(Some(about.dev()))), about))
        });
        let (file, about) =
            opened.await.ok_or_else(|| unreadable(path, "the open was cut short"))??;
        if let Some(expected) = sha256 {
            let version =
                ([about.dev(), about.ino(), about.len()], [about.ctime(), about.ctime_nsec()]);
            let reader = Arc::clone(&file);
            let compute = async { file.disk.run(move || hash(&reader)).await? };
            let found = self.0.digests.get_or_insert_async(&version, compute).await;
            let found = found.map_err(|error| unreadable(path, error))?;
            check_digest(Source::Path(path.into()), found.as_ref(), expected)?;
        }
        Ok(Content { file, length: about.len(), arrived: None })
    }

    /// Runs `call` on a blocking thread, or joins the one that is running for `path`.
    async fn share<T: Clone + Send + Sync + 'static>(
        &self,
        flights: &Flights<PathBuf, T>,
        path: &Path,
        call: fn(&Self, &Path) -> T,
    ) -> Option<T> {
        let (files, owned) = (self.clone(), path.to_owned());
        let work = |flight: Flight<_, _>| async move {
            spawn_blocking(move || flight.finish(call(&files, &owned)));
        };
        flights.join(path.to_owned(), work).await
    }

    fn open_allowed(&self, path: &Path) -> Result<(File, Metadata), FileError> {
        let is_named = self.0.named.iter().any(|named| named == path);
        let real = if is_named { path.to_owned() } else { self.confine(path)? };
        // Without O_NONBLOCK, opening a named pipe would wait for a writer.
        let opened = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(real);
        match opened.and_then(|file| Ok((file.metadata()?, file))) {
            Ok((about, file)) if about.is_file() => Ok((file, about)),
            Ok(_) => Err(unreadable(path, "not a regular file")),
            Err(error) => Err(unreadable(path, error)),
        }
    }

    /// Resolves links and `..` first. A root is resolved each time too, since it may be a link
    /// that the operator moves from one release to the next.
    fn confine(&self, path: &Path) -> Result<PathBuf, FileError> {
        let roots = || self.0.roots.iter().chain(&self.0.catalogs);
        let mut real_roots = roots().filter_map(|root| root.canonicalize().ok());
        let looks_inside = roots().any(|root| path.starts_with(root))
            && !path.components().any(|part| part == Component::ParentDir);
        match path.canonicalize() {
            Ok(real) if real_roots.any(|root| real.starts_with(root)) => Ok(real),
            Err(error) if looks_inside => Err(unreadable(path, error)),
            _ => Err(FileError::Outside(Source::Path(path.into()))),
        }
    }
}

fn unreadable(path: &Path, cause: impl Display) -> FileError {
    FileError::Unreadable(Source::Path(path.into()), cause.to_string())
}

/// Reads by offset, since others share the open file.
fn hash(file: &File) -> io::Result<Digest> {
    let mut context = digest::Context::new(&SHA256);
    let mut buffer = vec![0; 256 << 10];
    let mut offset = 0;
    loop {
        let length = file.read_at(&mut buffer, offset)?;
        if length == 0 {
            return Ok(context.finish());
        }
        context.update(&buffer[..length]);
        offset += length as u64;
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    #[test]
    fn nothing_outside_a_root_can_be_reached() {
        let top = tempfile::tempdir().unwrap();
        let at = |name: &str| top.path().join(name);
        for directory in ["root", "root/sub", "root2"] {
            fs::create_dir(at(directory)).unwrap();
        }
        for file in ["root/kernel", "root2/kernel", "secret", "named"] {
            fs::write(at(file), "").unwrap();
        }
        symlink("kernel", at("root/latest")).unwrap();
        symlink("../secret", at("root/escape")).unwrap();
        let files = LocalFiles::new(&[at("root")], &[&at("named")]).unwrap();
        let outcome = |name| files.check(&at(name)).map_err(|error| error.to_string());
        for name in ["root/kernel", "root/latest", "root/sub/../kernel", "named"] {
            assert_eq!(outcome(name), Ok(()));
        }
        for name in ["secret", "root/../secret", "root/escape", "root2/kernel", "root/../absent"] {
            assert!(outcome(name).unwrap_err().ends_with("is not under a --file-root"), "{name}");
        }
        assert!(outcome("root/absent").unwrap_err().contains("No such file"));
        assert!(outcome("root/sub").unwrap_err().contains("not a regular file"));
    }
}
