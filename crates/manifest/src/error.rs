//! An error or a warning, with its place.

use std::{
    fmt,
    path::{Path, PathBuf},
};

/// Prints as `file:line: field: problem`, which editors can follow. When files have several
/// errors, it holds them all, and prints one to a line.
#[derive(Debug, thiserror::Error)]
pub struct ManifestError {
    file: PathBuf,
    pub(crate) line: Option<usize>,
    pub(crate) problem: String,
    others: Vec<ManifestError>,
}

impl ManifestError {
    pub(crate) fn new(file: &Path, line: Option<usize>, problem: impl ToString) -> Self {
        Self { file: file.to_owned(), line, problem: problem.to_string(), others: Vec::new() }
    }

    /// One error that prints all of these, or `None` if there are none.
    pub fn join(errors: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut errors = errors.into_iter();
        let mut first = errors.next()?;
        first.others.extend(errors);
        Some(first)
    }
}

impl fmt::Display for ManifestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", self.file.display(), self.problem)?;
        self.others.iter().try_for_each(|other| write!(f, "\n{other}"))
    }
}
