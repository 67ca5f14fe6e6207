//! The initrd's drivers: the wanted modules, all that they depend on, and their tables.
//!
//! A module is decompressed and otherwise left as it is. Its signature covers every byte, and a
//! kernel under Secure Boot loads none without it.

mod modinfo;
mod selection;
mod tables;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use modinfo::{Modinfo, normalize};
use tables::Modules;

use crate::{
    Arch, Error, Result, decompress, error::At, kernel::KernelTree, segment::Segment, walk,
};

/// Ten times Debian's largest driver.
const MAX_MODULE_SIZE: u64 = 256 << 20;

/// Raise this when the segment changes in any way but by the rules of [`selection`].
const LAYOUT: u32 = 1;

pub struct Module {
    /// Under `kernel/`, ending in `.ko`.
    path: String,
    /// Where it is now, perhaps compressed.
    file: PathBuf,
    info: Modinfo,
}

pub struct Drivers {
    release: String,
    modules: Modules,
    builtin: Vec<u8>,
}

/// Differs between versions of this program that would pack different drivers.
pub fn recipe() -> String {
    let rules = [selection::WANTED, selection::UNWANTED, selection::ALGORITHMS];
    let text = format!("{LAYOUT} {}", rules.map(|rules| rules.join(" ")).join("\n"));
    hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes()))
}

impl Drivers {
    pub fn choose(kernel: &KernelTree, arch: Arch) -> Result<Self> {
        let available = Available::list(kernel, arch)?;
        let algorithms = available.algorithms()?;
        let mut wanted = available.names(selection::is_wanted);
        if wanted.is_empty() {
            return Err(Error::Kernel(format!(
                "kernel {} has no network or disk modules; add the package that holds them",
                kernel.release
            )));
        }
        let mut modules = Modules::new();
        while let Some(name) = wanted.pop() {
            if modules.contains_key(&name) {
                continue;
            }
            let module = available.read(&name)?;
            wanted.extend(module.info.depends.iter().cloned());
            // One that is not found is built in, or was not configured.
            for optional in module.info.optional() {
                if available.files.contains_key(&optional) {
                    wanted.push(optional);
                } else if let Some(providers) = algorithms.get(&optional) {
                    wanted.extend(providers.iter().cloned());
                }
            }
            modules.insert(name, module);
        }
        let builtin = kernel.modules.join("modules.builtin");
        if !builtin.exists() {
            return Err(available.lacks("modules.builtin"));
        }
        let builtin = fs::read(&builtin).at(&builtin)?;
        Ok(Self { release: kernel.release.clone(), modules, builtin })
    }

    pub fn count(&self) -> usize {
        self.modules.len()
    }

    /// The firmware that they say they load.
    pub fn firmware(&self) -> BTreeSet<String> {
        self.modules.values().flat_map(|module| module.info.firmware.clone()).collect()
    }

    /// Writes a segment at `path`, and returns its unpacked size.
    pub fn pack(&self, path: &Path) -> Result<u64> {
        let directory = format!("/lib/modules/{}", self.release);
        let mut segment = Segment::create(path).at(path)?;
        segment.directory("/lib/firmware").at(path)?;
        // Neighbours in the tree are alike, and so compress better together.
        let mut modules = Vec::from_iter(self.modules.values());
        modules.sort_by_key(|module| &module.path);
        for module in modules {
            let content = decompress::read_file(&module.file, MAX_MODULE_SIZE).at(&module.file)?;
            segment.file(&format!("{directory}/kernel/{}", module.path), &content).at(path)?;
        }
        for (name, table) in [
            ("modules.dep", tables::dependencies(&self.modules).as_bytes()),
            ("modules.alias", tables::aliases(&self.modules).as_bytes()),
            ("modules.softdep", tables::soft_dependencies(&self.modules).as_bytes()),
            ("modules.builtin", &self.builtin),
        ] {
            segment.file(&format!("{directory}/{name}"), table).at(path)?;
        }
        segment.finish().at(path)
    }
}

/// All of a kernel's modules, unread.
struct Available<'a> {
    release: &'a str,
    arch: Arch,
    /// By name: the path under `kernel/` once decompressed, and the file.
    files: BTreeMap<String, (String, PathBuf)>,
}

impl<'a> Available<'a> {
    fn list(kernel: &'a KernelTree, arch: Arch) -> Result<Self> {
        let mut files = BTreeMap::new();
        for (path, file) in walk::files(&kernel.modules.join("kernel"))? {
            let path = decompress::plain_name(&path);
            let base = path.rsplit('/').next().unwrap_or(path);
            if let Some(name) = base.strip_suffix(".ko") {
                files.insert(normalize(name), (path.to_owned(), file));
            }
        }
        Ok(Self { release: &kernel.release, arch, files })
    }

    fn names(&self, has_path: impl Fn(&str) -> bool) -> Vec<String> {
        let chosen = self.files.iter().filter(|(_, (path, _))| has_path(path));
        chosen.map(|(name, _)| name.clone()).collect()
    }

    /// The modules that answer to each alias of an algorithm.
    fn algorithms(&self) -> Result<BTreeMap<String, Vec<String>>> {
        let mut providers = BTreeMap::<_, Vec<_>>::new();
        for name in self.names(|path| selection::is_under(selection::ALGORITHMS, path)) {
            for alias in self.read(&name)?.info.aliases {
                providers.entry(normalize(&alias)).or_default().push(name.clone());
            }
        }
        Ok(providers)
    }

    fn read(&self, name: &str) -> Result<Module> {
        let Self { release, arch, .. } = self;
        let (path, file) = self.files.get(name).ok_or_else(|| self.lacks(&format!("{name}.ko")))?;
        let content = decompress::read_file(file, MAX_MODULE_SIZE);
        let (info, found) =
            content.and_then(|content| Modinfo::of_module(&content)).map_err(|cause| {
                Error::Kernel(format!(
                    "cannot read {path} of kernel {release}: {cause}; use another kernel package"
                ))
            })?;
        if found != *arch {
            return Err(Error::Kernel(format!(
                "kernel {release} is for {found}, not {arch}; give --arch {found}, or another kernel"
            )));
        }
        Ok(Module { path: path.clone(), file: file.clone(), info })
    }

    fn lacks(&self, file: &str) -> Error {
        Error::Kernel(format!(
            "kernel {} lacks {file}, which its drivers need; add the package that holds it",
            self.release
        ))
    }
}
