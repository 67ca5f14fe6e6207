//! Compares the files that a mirror lists before and after a run with those on its disk.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    path::Path,
    time::SystemTime,
};

use crate::{
    Document, Error, Expected, Format, Result, TreePath,
    error::At,
    read::source::index_paths,
    write::{disk::WORK_AREA, edit::Edit},
};

pub(super) struct Listed {
    /// An error matters only if the file has to be fetched.
    pub expected: Result<Expected>,
    /// When the products file that lists it was written.
    since: Option<SystemTime>,
}

#[derive(Default)]
pub(super) struct Listing {
    pub files: BTreeMap<TreePath, Listed>,
    pub metadata: BTreeSet<TreePath>,
    /// Paths that are listed twice, with different content.
    disputed: BTreeSet<TreePath>,
}

impl Listing {
    pub fn of(edit: &Edit) -> Result<Self> {
        let mut listing = Self::default();
        for (path, format) in edit.reachable()? {
            if let (Format::Products, Some(text)) = (format, edit.text(&path)?) {
                let name = edit.disk.name(&path);
                let since = modified(&edit.disk.path(&path));
                for item in Document::parse(&text).at(&name)?.items() {
                    let Some(file) = item.path() else { continue };
                    listing
                        .add(file, Listed { expected: item.expected().at(path.as_str()), since });
                }
            }
            listing.metadata.extend([path.signed(), path]);
        }
        Ok(listing)
    }

    fn add(&mut self, path: TreePath, listed: Listed) {
        match self.files.entry(path) {
            Entry::Vacant(free) => drop(free.insert(listed)),
            Entry::Occupied(taken) => {
                if let (Ok(first), Ok(second)) = (&taken.get().expected, &listed.expected)
                    && first.contradicts(second)
                {
                    self.disputed.insert(taken.key().clone());
                }
            }
        }
    }

    /// Refuses a path that would overwrite something other than an earlier copy of itself.
    pub fn check_place(&self, path: &TreePath) -> Result<()> {
        let is_file =
            |path: &TreePath| self.files.contains_key(path) || self.metadata.contains(path);
        let text = path.as_str();
        let mut directories =
            text.match_indices('/').filter_map(|(end, _)| text[..end].parse().ok());
        let problem = if self.disputed.contains(path) {
            "is listed twice, with different hashes"
        } else if path.as_ref().starts_with(WORK_AREA) {
            "is inside the mirror's work area"
        } else if self.files.contains_key(path)
            && (self.metadata.contains(path) || index_paths().contains(path))
        {
            "is the name of a metadata file"
        } else if directories.any(|directory| is_file(&directory)) {
            "is below another listed file"
        } else {
            return Ok(());
        };
        Err(Error::Refused(format!("path {text:?} {problem}")))
    }

    /// Whether the file was checked when it was listed, and has not been touched since. This
    /// spares a run from reading a mirror of many gigabytes again.
    pub fn vouches_for(&self, path: &TreePath, expected: &Expected, file: &Path) -> bool {
        self.files.get(path).is_some_and(|listed| {
            listed.expected.as_ref().is_ok_and(|before| before == expected)
                && file.metadata().is_ok_and(|found| Some(found.len()) == expected.size)
                && modified(file) < listed.since
        })
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|metadata| metadata.modified()).ok()
}
