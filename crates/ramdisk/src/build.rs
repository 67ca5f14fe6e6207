//! The two ways to get a RAM system, and the steps that they share.
//!
//! | What the cache holds | [`ensure`] does |
//! |---|---|
//! | Nothing | All that [`build`] does |
//! | A build with this program as `/init` | Nothing |
//! | A build with an installer that an operator gave to this version | Nothing |
//! | A build with another program | Keeps the kernel and firmware, and replaces `/init`, offline |

use std::{
    fs::File,
    io,
    path::{self, Path, PathBuf},
};

use firstlight_simplestreams::Location;

use crate::{
    Arch, Error, Kernel, Options, Progress, Report, Result,
    cache::{Base, Cache, Kind, Name, Part, Record},
    debian,
    download::{MAX_PACKAGE_SIZE, download},
    error::At,
    firmware::Firmware,
    kernel::{self, KernelTree},
    modules::{self, Drivers},
    program::Program,
    segment::Segment,
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Linux lets an initrd's files fill half of the memory that is free, and in a machine with 512 MB
/// the kernel and the packed initrd have taken their share first.
const MAX_SIZE_FOR_512_MB: u64 = 200 << 20;

/// Its files never change, and last until the second build after this one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ramdisk {
    /// Absolute, as is `initrd`.
    pub kernel: PathBuf,
    pub initrd: PathBuf,
    /// The kernel's, as `uname -r` prints it.
    pub release: String,
    /// The memory that the initrd's files take.
    pub unpacked_size: u64,
}

/// The RAM system in `cache_dir`, with the running program as `/init`. It blocks while it builds
/// what is missing, or while another caller does. Otherwise it only reads and hashes the program.
///
/// The kernel and firmware of `options` count only if the cache has none, so what an operator has
/// built by hand stays.
pub fn ensure(cache_dir: &Path, options: &Options, report: Report) -> Result<Ramdisk> {
    let directory = directory_for(cache_dir, options.arch)?;
    if let Some(ramdisk) = up_to_date(&directory, options)? {
        return Ok(ramdisk);
    }
    let program = Program::find(options.installer.as_deref(), options.arch)?;
    let cache = Cache::lock(&directory, report)?;
    // Another caller may have built it while this one waited.
    if let Some(ramdisk) = up_to_date(&directory, options)? {
        return Ok(ramdisk);
    }
    let builder = Builder { cache, options, report };
    let last = Record::read(&directory)?;
    let base = match &last {
        Some(last) => builder.renew_base(&last.base)?,
        None => builder.new_base()?,
    };
    Ok(builder.finish(base, &program, last)?.ramdisk(&directory))
}

/// Builds exactly what `options` say, in place of what `cache_dir` holds.
pub fn build(cache_dir: &Path, options: &Options, report: Report) -> Result<Ramdisk> {
    let directory = directory_for(cache_dir, options.arch)?;
    let program = Program::find(options.installer.as_deref(), options.arch)?;
    let builder = Builder { cache: Cache::lock(&directory, report)?, options, report };
    // This is the cure for a damaged record.
    let last = Record::read(&directory).unwrap_or_default();
    let base = builder.new_base()?;
    if base.firmware.is_none() && last.as_ref().is_some_and(|last| last.base.firmware.is_some()) {
        report(Progress::Warning("the last build had firmware; give --firmware again to keep it"));
    }
    Ok(builder.finish(base, &program, last)?.ramdisk(&directory))
}

fn directory_for(cache_dir: &Path, arch: Arch) -> Result<PathBuf> {
    path::absolute(cache_dir.join(arch.to_string())).at(cache_dir)
}

fn up_to_date(directory: &Path, options: &Options) -> Result<Option<Ramdisk>> {
    let Some(record) = Record::read(directory)? else { return Ok(None) };
    let ramdisk = record.ramdisk(directory);
    if !ramdisk.kernel.is_file() || !ramdisk.initrd.is_file() {
        return Ok(None);
    }
    if options.installer.is_none() && record.installer_given_to.as_deref() == Some(VERSION) {
        return Ok(Some(ramdisk));
    }
    let program = Program::find(options.installer.as_deref(), options.arch)?;
    Ok((program.digest()? == record.program).then_some(ramdisk))
}

impl Record {
    fn ramdisk(&self, directory: &Path) -> Ramdisk {
        Ramdisk {
            kernel: self.base.kernel.under(directory),
            initrd: self.initrd.file.under(directory),
            release: self.base.release.clone(),
            unpacked_size: self.initrd.unpacked_size,
        }
    }
}

struct Builder<'a> {
    cache: Cache,
    options: &'a Options,
    report: Report<'a>,
}

impl Builder<'_> {
    fn new_base(&self) -> Result<Base> {
        // A mistake in this should not cost a download first.
        let firmware = self.options.firmware.as_deref().map(Firmware::find).transpose()?;
        let (tree, packages) = match &self.options.kernel {
            Kernel::Installed { root, release } => {
                (KernelTree::installed(root, release)?, Vec::new())
            }
            Kernel::Packages(sources) => self.take_packages(sources)?,
            Kernel::Archive(archive) => {
                let packages =
                    debian::fetch_kernel(archive, self.options.arch, &self.cache, self.report)?;
                (self.unpack(&packages)?, packages)
            }
        };
        self.pack_base(&tree, packages, firmware)
    }

    /// The last build's, with its drivers chosen again if this version would choose others.
    fn renew_base(&self, last: &Base) -> Result<Base> {
        let damaged = |name: &&Name| !self.cache.is_intact(name);
        if let Some(firmware) = last.firmware.iter().map(|part| &part.file).find(damaged) {
            return Err(Error::Damaged(self.cache.path(firmware)));
        }
        let lost = [&last.kernel, &last.drivers.file].into_iter().find(damaged);
        if lost.is_none() && last.recipe == modules::recipe() {
            return Ok(last.clone());
        }
        if last.packages.is_empty() || last.packages.iter().any(|name| damaged(&name)) {
            return match lost {
                Some(name) => Err(Error::Damaged(self.cache.path(name))),
                None => Ok(last.clone()),
            };
        }
        let base = self.pack_base(&self.unpack(&last.packages)?, last.packages.clone(), None)?;
        Ok(Base { firmware: last.firmware.clone(), ..base })
    }

    /// Copies in the packages that an operator named, and unpacks them.
    fn take_packages(&self, sources: &[Location]) -> Result<(KernelTree, Vec<Name>)> {
        let root = self.cache.scratch("root");
        let file = self.cache.scratch("package");
        let mut packages = Vec::new();
        for source in sources {
            let shown = match source {
                Location::Directory(path) => {
                    copy(path, &file)?;
                    path.display().to_string()
                }
                Location::Web(_) => {
                    self.step(&format!("fetching {source}"));
                    download(source, None, MAX_PACKAGE_SIZE, &file, self.report)?;
                    source.to_string()
                }
            };
            self.step(&format!("unpacking {shown}"));
            kernel::unpack(&file, &shown, &root)?;
            let name = self.cache.keep(Kind::Package, &file)?;
            if matches!(source, Location::Web(_)) {
                let sha256 = name.sha256();
                let warning = format!("no signature vouches for {shown}; its SHA-256 is {sha256}");
                (self.report)(Progress::Warning(&warning));
            }
            packages.push(name);
        }
        Ok((KernelTree::unpacked(&root)?, packages))
    }

    fn unpack(&self, packages: &[Name]) -> Result<KernelTree> {
        self.step("unpacking the kernel");
        let root = self.cache.scratch("root");
        for package in packages {
            let path = self.cache.path(package);
            kernel::unpack(&path, &path.to_string_lossy(), &root)?;
        }
        KernelTree::unpacked(&root)
    }

    fn pack_base(
        &self,
        tree: &KernelTree,
        packages: Vec<Name>,
        firmware: Option<Firmware>,
    ) -> Result<Base> {
        let file = self.cache.scratch("part");
        copy(&tree.image, &file)?;
        let kernel = self.cache.keep(Kind::Kernel, &file)?;
        let keep = |unpacked_size| -> Result<Part> {
            Ok(Part { file: self.cache.keep(Kind::Segment, &file)?, unpacked_size })
        };
        let chosen = Drivers::choose(tree, self.options.arch)?;
        self.step(&format!("packing {} modules of Linux {}", chosen.count(), tree.release));
        let drivers = keep(chosen.pack(&file)?)?;
        let firmware = match firmware {
            Some(firmware) => Some(keep(firmware.pack(&chosen.firmware(), &file, self.report)?)?),
            None => None,
        };
        let release = tree.release.clone();
        Ok(Base { release, kernel, packages, drivers, recipe: modules::recipe(), firmware })
    }

    /// Joins the base and the program, and makes that the current RAM system.
    fn finish(&self, base: Base, program: &Program, last: Option<Record>) -> Result<Record> {
        self.step("packing the installer");
        let file = self.cache.scratch("initrd");
        let unpacked_size = self.write_initrd(&base, program, &file).at(&file)?;
        if unpacked_size > MAX_SIZE_FOR_512_MB {
            (self.report)(Progress::Warning(&format!(
                "the initrd unpacks to {} MiB, so a machine needs more than 512 MB of memory",
                unpacked_size >> 20
            )));
        }
        let initrd = Part { file: self.cache.keep(Kind::Initrd, &file)?, unpacked_size };
        let previous = match last {
            Some(last) if last.initrd.file == initrd.file => last.previous,
            Some(last) => vec![last.base.kernel, last.initrd.file],
            None => Vec::new(),
        };
        let installer_given_to = self.options.installer.as_ref().map(|_| VERSION.to_owned());
        let record =
            Record { base, initrd, program: program.digest()?, installer_given_to, previous };
        self.cache.commit(&record)?;
        Ok(record)
    }

    /// Returns its unpacked size.
    fn write_initrd(&self, base: &Base, program: &Program, path: &Path) -> io::Result<u64> {
        let last_segment = self.cache.scratch("program");
        let mut segment = Segment::create(&last_segment)?;
        program.pack(&mut segment)?;
        let mut unpacked_size = segment.finish_with_trailer()?;

        let mut initrd = File::create_new(path)?;
        for part in [&base.drivers].into_iter().chain(&base.firmware) {
            io::copy(&mut File::open(self.cache.path(&part.file))?, &mut initrd)?;
            unpacked_size = unpacked_size.saturating_add(part.unpacked_size);
        }
        io::copy(&mut File::open(last_segment)?, &mut initrd)?;
        Ok(unpacked_size)
    }

    fn step(&self, text: &str) {
        (self.report)(Progress::Step(text));
    }
}

/// Unlike [`std::fs::copy`], it leaves the permissions behind, and says which file is at fault.
fn copy(source: &Path, target: &Path) -> Result<()> {
    let mut input = File::open(source).at(source)?;
    if input.metadata().at(source)?.is_dir() {
        return Err(io::Error::from(io::ErrorKind::IsADirectory)).at(source);
    }
    let mut output = File::create_new(target).at(target)?;
    io::copy(&mut input, &mut output).map(drop).at(target)
}
