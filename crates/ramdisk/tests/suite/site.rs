//! A directory to build in, and a reader of what was built.

use std::{
    collections::BTreeMap,
    fs,
    io::Read,
    path::{Path, PathBuf},
    sync::Mutex,
};

use firstlight_ramdisk::{Arch, Kernel, Options, Progress, Ramdisk, Result, build, ensure};
use firstlight_simplestreams::Location;
use firstlight_testkit::kernel_packages::{Files, deb};
use tempfile::TempDir;

pub struct Site {
    directory: TempDir,
    pub options: Options,
    said: Mutex<String>,
}

impl Site {
    /// Its installer is a small program, and it has no kernel yet.
    pub fn new() -> Self {
        let options = Options {
            kernel: Kernel::Packages(Vec::new()),
            installer: Some("/bin/sh".into()),
            ..Options::new(Arch::native().unwrap())
        };
        Self { directory: TempDir::new().unwrap(), options, said: Mutex::default() }
    }

    pub fn with_packages(packages: &[Files]) -> Self {
        let mut site = Self::new();
        let files = packages.iter().enumerate();
        let files = files.map(|(number, files)| site.write(&format!("{number}.deb"), deb(files)));
        site.options.kernel = Kernel::Packages(files.map(Location::Directory).collect());
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub fn build(&self) -> Result<Ramdisk> {
        build(&self.path("cache"), &self.options, &|progress| self.hear(progress))
    }

    pub fn ensure(&self) -> Result<Ramdisk> {
        ensure(&self.path("cache"), &self.options, &|progress| self.hear(progress))
    }

    #[track_caller]
    pub fn fails(&self, texts: &[&str]) {
        let error = self.build().unwrap_err().to_string();
        assert!(texts.iter().all(|text| error.contains(text)), "{error}");
    }

    /// The steps and warnings since this was last called.
    pub fn said(&self) -> String {
        std::mem::take(&mut self.said.lock().unwrap())
    }

    /// The directory of this architecture in the cache.
    pub fn cache(&self) -> PathBuf {
        self.path(&format!("cache/{}", self.options.arch))
    }

    pub fn cached(&self, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.cache()).unwrap().map(Result::unwrap);
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
        named.map(|entry| entry.path()).collect()
    }

    fn hear(&self, progress: Progress) {
        if let Progress::Step(text) | Progress::Warning(text) = progress {
            *self.said.lock().unwrap() += &format!("{text}\n");
        }
    }
}

/// Each entry's mode and content, by its path.
pub struct Initrd(pub BTreeMap<String, (u32, Vec<u8>)>);

impl Initrd {
    pub fn read(path: &Path) -> Self {
        let archive = zstd::decode_all(fs::File::open(path).unwrap()).unwrap();
        let mut rest = &archive[..];
        let mut entries = BTreeMap::new();
        loop {
            let mut reader = cpio::NewcReader::new(rest).unwrap();
            let entry = reader.entry().clone();
            if entry.is_trailer() {
                return Self(entries);
            }
            if let Some((parent, _)) = entry.name().rsplit_once('/') {
                assert!(entries.contains_key(parent), "{} precedes its directory", entry.name());
            }
            let mut content = Vec::new();
            reader.read_to_end(&mut content).unwrap();
            entries.insert(entry.name().to_owned(), (entry.mode(), content));
            rest = reader.finish().unwrap();
        }
    }

    pub fn text(&self, path: &str) -> String {
        String::from_utf8(self.0[path].1.clone()).unwrap()
    }

    /// The regular files under `directory`, by their paths from it.
    pub fn files(&self, directory: &str) -> Vec<&str> {
        let files = self.0.iter().filter(|(_, (mode, _))| mode & 0o170_000 == 0o100_000);
        files.filter_map(|(path, _)| path.strip_prefix(directory)?.strip_prefix('/')).collect()
    }
}
