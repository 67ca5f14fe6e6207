//! The initrd's firmware, from an operator's directory.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use crate::{Error, Progress, Report, Result, decompress, error::At, segment::Segment, walk};

/// A directory up to this size is taken whole, since a driver may load a file that it does not
/// declare. A larger one is a distribution's collection, which is mostly for graphics and Wi-Fi.
const MAX_WHOLE_SIZE: u64 = 32 << 20;
const MAX_FILE_SIZE: u64 = 256 << 20;

pub struct Firmware {
    directory: PathBuf,
    /// Each file's name under `/lib/firmware`, and where it is now.
    files: Vec<(String, PathBuf)>,
}

impl Firmware {
    pub fn find(directory: &Path) -> Result<Self> {
        // An unpacked package has its files further down.
        let below = ["usr/lib/firmware", "lib/firmware"].map(|below| directory.join(below));
        let root = below.iter().find(|root| root.is_dir()).map_or(directory, PathBuf::as_path);
        let mut files = Vec::new();
        for (name, path) in walk::files(root)? {
            if name.ends_with(".deb") {
                let problem = format!("{name} is a package; unpack it with `dpkg-deb -x`");
                return Err(Error::Firmware { path: directory.to_owned(), problem });
            }
            // Not every kernel can read compressed firmware.
            files.push((decompress::plain_name(&name).to_owned(), path));
        }
        Ok(Self { directory: directory.to_owned(), files })
    }

    /// `declared` is what the drivers say that they load.
    pub fn pack(mut self, declared: &BTreeSet<String>, path: &Path, report: Report) -> Result<u64> {
        let sizes = self.files.iter().filter_map(|(_, file)| file.metadata().ok());
        if sizes.map(|metadata| metadata.len()).sum::<u64>() > MAX_WHOLE_SIZE {
            report(Progress::Step("taking only the firmware that the drivers name"));
            self.files.retain(|(name, _)| declared.iter().any(|pattern| matches(pattern, name)));
        }
        if self.files.is_empty() {
            let problem = "it holds no firmware for these drivers; lay it out like /lib/firmware";
            return Err(Error::Firmware { path: self.directory, problem: problem.to_owned() });
        }
        let mut segment = Segment::create(path).at(path)?;
        for (name, file) in &self.files {
            let content = decompress::read_file(file, MAX_FILE_SIZE).at(file)?;
            segment.file(&format!("/lib/firmware/{name}"), &content).at(path)?;
        }
        segment.finish().at(path)
    }
}

/// A few drivers declare a family of files, with one `*`.
fn matches(pattern: &str, name: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => name.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == name,
    }
}
