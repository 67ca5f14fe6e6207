//! The initrd's last segment: `/init`, the libraries that it needs, and the directories that it
//! expects.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    path::{Path, PathBuf},
};

use crate::{
    Arch, Error, MARKER, Result,
    cache::sha256,
    elf::Elf,
    error::{At, invalid},
    segment::Segment,
};

/// Unlike its path, this stays the running program when an upgrade replaces the file.
const RUNNING: &str = "/proc/self/exe";

/// With no `ld.so.cache`, a loader looks only in directories that its distribution compiled in.
/// Libraries go in `/lib`, which Debian's searches, with links from these for the others.
const LINKED_DIRECTORIES: [&str; 3] = ["/lib64", "/usr/lib", "/usr/lib64"];

/// Before 2.34, glibc opens these by itself to resolve a host's name.
const RESOLVERS: [&str; 2] = ["libnss_dns.so.2", "libnss_files.so.2"];

const MOUNT_POINTS: [&str; 5] = ["/dev", "/proc", "/run", "/sys", "/tmp"];

pub struct Program {
    path: PathBuf,
    init: Elf,
    /// By the name under `/lib`. The loader is one of them.
    libraries: BTreeMap<String, Elf>,
    /// Each leads to the library of the same name.
    links: BTreeSet<PathBuf>,
}

impl Program {
    /// `installer`, or else the running program.
    pub fn find(installer: Option<&Path>, arch: Arch) -> Result<Self> {
        if installer.is_none() && Arch::native() != Some(arch) {
            return Err(Error::ForeignArch(arch));
        }
        let path = installer.unwrap_or(Path::new(RUNNING));
        Self::read(path, arch)
            .map_err(|cause| Error::Installer { path: path.to_owned(), problem: cause.to_string() })
    }

    fn read(path: &Path, arch: Arch) -> io::Result<Self> {
        let init = Elf::open(path)?;
        let found = init.layout.arch;
        if found != arch {
            return Err(invalid(format!("it is for {found}, not {arch}; give --arch {found}")));
        }
        let mut program = Self {
            path: path.to_owned(),
            init,
            libraries: BTreeMap::new(),
            links: BTreeSet::new(),
        };
        if let Some(interpreter) = program.init.layout.interpreter.clone() {
            program.add_libraries(Path::new(&interpreter))?;
        }
        Ok(program)
    }

    fn add_libraries(&mut self, interpreter: &Path) -> io::Result<()> {
        let arch = self.init.layout.arch;
        let directories = search_path(&self.path, interpreter, arch);
        // Nix and Guix keep each library in a directory of its own, which the program names.
        let has_own_directories =
            !["/lib", "/lib64", "/usr"].iter().any(|usual| interpreter.starts_with(usual));
        let mut wanted = self.init.layout.needed.clone();
        wanted.push(file_name(interpreter));
        wanted.extend(RESOLVERS.map(String::from));
        self.links.insert(interpreter.to_owned());

        while let Some(name) = wanted.pop() {
            if self.libraries.contains_key(&name) {
                continue;
            }
            let found = directories.iter().find_map(|directory| {
                let library = Elf::open(&directory.join(&name)).ok()?;
                (library.layout.arch == arch).then_some((directory, library))
            });
            let Some((directory, library)) = found else {
                if RESOLVERS.contains(&name.as_str()) {
                    continue;
                }
                return Err(invalid(format!(
                    "this host has no {name} for {arch}; put it in the installer's directory, or \
                     give --installer a static build"
                )));
            };
            self.links.extend(LINKED_DIRECTORIES.map(|linked| Path::new(linked).join(&name)));
            if has_own_directories {
                self.links.insert(directory.join(&name));
            }
            wanted.extend(library.layout.needed.iter().cloned());
            self.libraries.insert(name, library);
        }
        self.links.retain(|link| link.parent() != Some(Path::new("/lib")));
        Ok(())
    }

    /// Changes with the program or any of its libraries.
    pub fn digest(&self) -> Result<String> {
        let mut digests = String::new();
        for file in [&self.init].into_iter().chain(self.libraries.values()) {
            digests += &file.stripped().and_then(sha256).at(&self.path)?;
        }
        sha256(digests.as_bytes()).at(&self.path)
    }

    pub fn pack(&self, segment: &mut Segment) -> io::Result<()> {
        for directory in MOUNT_POINTS {
            segment.directory(directory)?;
        }
        // The kernel opens this for init's output, before anything is mounted.
        segment.character_device("/dev/console", 5, 1)?;
        segment.file(MARKER, concat!(env!("CARGO_PKG_VERSION"), "\n").as_bytes())?;
        segment.executable("/init", self.init.layout.stripped_size, self.init.stripped()?)?;
        for (name, library) in &self.libraries {
            let path = format!("/lib/{name}");
            segment.executable(&path, library.layout.stripped_size, library.stripped()?)?;
        }
        for link in &self.links {
            segment.symlink(&link.to_string_lossy(), &format!("/lib/{}", file_name(link)))?;
        }
        Ok(())
    }
}

/// Where the libraries of `program` may be, best first.
fn search_path(program: &Path, interpreter: &Path, arch: Arch) -> Vec<PathBuf> {
    let mut directories = match program == Path::new(RUNNING) {
        true => mapped_directories(&fs::read_to_string("/proc/self/maps").unwrap_or_default()),
        false => Vec::from_iter(program.parent().map(Path::to_owned)),
    };
    let tuple = arch.tuple();
    // The last is where Debian's cross compilers keep theirs.
    let multiarch =
        [format!("/lib/{tuple}"), format!("/usr/lib/{tuple}"), format!("/usr/{tuple}/lib")];
    directories.extend(multiarch.map(PathBuf::from));
    directories.extend(interpreter.parent().map(Path::to_owned));
    directories.extend(["/lib64", "/usr/lib64", "/lib", "/usr/lib"].map(PathBuf::from));
    directories
}

/// The directories that the loader took this process's libraries from (`man 5 proc`).
fn mapped_directories(maps: &str) -> Vec<PathBuf> {
    let paths = maps.lines().filter_map(|line| Some(Path::new(&line[line.find('/')?..])));
    let libraries = paths.filter(|path| file_name(path).contains(".so"));
    let directories: BTreeSet<_> = libraries.filter_map(Path::parent).collect();
    // Those builds need this host's processor, and the machine may have an older one.
    let is_portable = |path: &&Path| !path.iter().any(|part| part == "glibc-hwcaps");
    directories.into_iter().filter(is_portable).map(Path::to_owned).collect()
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn libraries_are_sought_where_the_loader_found_them() {
        let maps = "\
            55d0-55d1 r-xp 0 fe:00 1    /usr/bin/firstlight\n\
            7f00-7f01 rw-p 0 00:00 0    [heap]\n\
            7f01-7f02 r-xp 0 fe:00 2    /opt/my gcc/libgcc_s.so.1\n\
            7f02-7f03 r-xp 0 fe:00 3    /usr/lib64/glibc-hwcaps/x86-64-v3/libm.so.6\n\
            7f03-7f04 r-xp 0 fe:00 4    /usr/lib64/libc.so.6 (deleted)\n";
        assert_eq!(mapped_directories(maps), ["/opt/my gcc", "/usr/lib64"].map(PathBuf::from));
    }
}
