//! Finds and reads the files that `-f` names.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use firstlight_model::ByteSize;

use crate::{ManifestError, attachments::Attachments, format};

const EXTENSIONS: [&str; 5] = ["yaml", "yml", "json", "csv", "tsv"];
/// Files that may hold machines, and that a directory's owner could expect to be read.
const LOOKALIKE_EXTENSIONS: [&str; 6] = ["xlsx", "xls", "ods", "numbers", "txt", "leases"];
/// Room for millions of instances, and an end to a pipe that has none.
const MAX_FILE_SIZE: ByteSize = ByteSize(2 << 30);
const MAX_SUBDIRECTORY_DEPTH: usize = 4;

pub(crate) struct Source {
    pub path: PathBuf,
    /// The bytes, or why they cannot be read.
    pub content: Result<Vec<u8>, String>,
    /// It was found in a directory, and not named itself.
    pub is_in_directory: bool,
}

#[derive(Default)]
pub(crate) struct Sources {
    files: Vec<Source>,
    /// The real path of each file, so that one which is named twice is read once.
    seen: HashSet<PathBuf>,
    /// What the directories hold besides.
    passed_over: Vec<PathBuf>,
}

impl Sources {
    pub fn read(paths: &[PathBuf]) -> Self {
        let mut sources = Self::default();
        for path in paths {
            if path == "-" || !path.is_dir() {
                sources.add_file(path, false);
            } else if let Err(problem) = sources.add_directory(path) {
                let content = Err(problem);
                sources.files.push(Source { path: path.clone(), content, is_in_directory: false });
            }
        }
        sources
    }

    pub fn iter(&self) -> impl Iterator<Item = &Source> {
        self.files.iter()
    }

    /// Drops the directories' files that a manifest names as userdata, and says if there were any.
    pub fn drop_attached(&mut self, attachments: &Attachments<'_>) -> bool {
        let before = self.files.len();
        self.files.retain(|source| !source.is_in_directory || !attachments.has(&source.path));
        self.files.len() < before
    }

    /// Names what was passed over, and yet may hold machines.
    pub fn warnings(&self, attachments: &Attachments<'_>) -> Vec<ManifestError> {
        let is_unused = |path: &Path| !attachments.has(path) && !self.seen.contains(&real(path));
        let warning = |path: &PathBuf| {
            let problem = if path.is_dir() {
                let holds_manifest = holds_manifest(path, MAX_SUBDIRECTORY_DEPTH, &is_unused);
                holds_manifest.then_some("skipped: subdirectories are not read; name it too")?
            } else if !is_unused(path) {
                return None;
            } else if has_extension(path, &EXTENSIONS) {
                "skipped: it is not a regular file"
            } else if has_extension(path, &LOOKALIKE_EXTENSIONS) && !has_export(path) {
                "skipped: only .yaml, .yml, .json, .csv and .tsv files are read from a directory"
            } else {
                return None;
            };
            Some(ManifestError::new(path, None, problem))
        };
        self.passed_over.iter().filter_map(warning).collect()
    }

    fn add_file(&mut self, path: &Path, is_in_directory: bool) {
        if self.seen.insert(real(path)) {
            let content = read(path).map_err(|error| format!("cannot read it: {error}"));
            self.files.push(Source { path: path.to_owned(), content, is_in_directory });
        }
    }

    fn add_directory(&mut self, directory: &Path) -> Result<(), String> {
        let paths = list(directory).map_err(|error| format!("cannot read it: {error}"))?;
        // A broken link counts as a file, so that it is an error.
        let is_manifest =
            |path: &PathBuf| has_extension(path, &EXTENSIONS) && (path.is_file() || !path.exists());
        let (manifests, others): (Vec<_>, Vec<_>) = paths.into_iter().partition(is_manifest);
        if manifests.is_empty() {
            let problem = "the directory has no .yaml, .yml, .json, .csv or .tsv file";
            return Err(format!("{problem}, and subdirectories are not read"));
        }
        manifests.iter().for_each(|path| self.add_file(path, true));
        self.passed_over.extend(others);
        Ok(())
    }
}

/// The path without links and `..`, where it has such a form. A pipe has none.
pub(crate) fn real(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())
}

/// In order of name, without hidden files and the locks of Emacs (`#`) and Excel (`~$`).
fn list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if !matches!(entry.file_name().as_encoded_bytes(), [b'.' | b'#' | b'~', ..]) {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    let found = path.extension().unwrap_or_default();
    extensions.iter().any(|extension| found.eq_ignore_ascii_case(extension))
}

/// Whether a workbook has been saved as CSV beside itself.
fn has_export(path: &Path) -> bool {
    path.with_extension("csv").exists()
}

fn holds_manifest(directory: &Path, depth: usize, is_unused: &dyn Fn(&Path) -> bool) -> bool {
    list(directory).unwrap_or_default().iter().any(|path| {
        if path.is_dir() {
            depth > 0 && !path.is_symlink() && holds_manifest(path, depth - 1, is_unused)
        } else {
            has_extension(path, &EXTENSIONS) && is_unused(path)
        }
    })
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let limit = MAX_FILE_SIZE.0 as u64;
    let too_large = || io::Error::other(format!("it is over the limit of {MAX_FILE_SIZE}"));
    let mut input: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else if fs::metadata(path)?.len() > limit {
        return Err(too_large());
    } else {
        Box::new(File::open(path)?)
    };
    let mut bytes = Vec::new();
    let head = input.by_ref().take(format::HEAD_SIZE as u64).read_to_end(&mut bytes)?;
    // The start of a disk image or of /dev/zero is enough to refuse it. And a terminal that has
    // given its end of file would wait for another.
    if head == format::HEAD_SIZE && format::binary_format(&bytes).is_none() {
        input.take(limit + 1 - head as u64).read_to_end(&mut bytes)?;
    }
    if bytes.len() > MAX_FILE_SIZE.0 { Err(too_large()) } else { Ok(bytes) }
}
