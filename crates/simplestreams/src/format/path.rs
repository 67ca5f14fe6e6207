//! A `path` field that is known to stay inside its tree.

use std::{fmt, path::Path, str::FromStr};

use super::FormatError;

/// Relative to the root of a tree (the parent of `streams/`), with no `..`, `.` or empty segment.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreePath(String);

impl TreePath {
    pub fn index() -> Self {
        Self::metadata("index")
    }

    /// Juju's second index, which lists the streams that its oldest clients must not see.
    pub fn index2() -> Self {
        Self::metadata("index2")
    }

    /// `name` comes from this crate, or has passed [`check_name`].
    pub(crate) fn metadata(name: &str) -> Self {
        Self(format!("streams/v1/{name}.json"))
    }

    pub(crate) fn check(path: &str) -> Result<(), FormatError> {
        let reason = if path.starts_with('/') {
            "is absolute"
        } else if path.contains("..") && path.split(['/', '\\']).any(|segment| segment == "..") {
            "climbs out of the tree"
        } else if path.bytes().fold(false, |found, byte| found | byte.is_ascii_control()) {
            "holds a control character"
        } else if path.split('/').all(is_filler) {
            "names no file"
        } else {
            return Ok(());
        };
        Err(FormatError::UnsafePath { path: path.to_owned(), reason })
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_signed(&self) -> bool {
        self.0.ends_with(".sjson")
    }

    /// The name of this file's signed form.
    pub fn signed(&self) -> Self {
        if self.is_signed() {
            return self.clone();
        }
        Self(format!("{}.sjson", self.0.strip_suffix(".json").unwrap_or(&self.0)))
    }

    /// The name of this file's unsigned form.
    pub fn unsigned(&self) -> Self {
        self.0
            .strip_suffix(".sjson")
            .map_or_else(|| self.clone(), |stem| Self(format!("{stem}.json")))
    }
}

fn is_filler(segment: &str) -> bool {
    segment.is_empty() || segment == "."
}

/// Checks a user's word that will become part of a file name or of a product id.
pub(crate) fn check_name(what: &str, name: &str) -> crate::Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-' | '+');
    if name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(allowed) {
        return Ok(());
    }
    Err(crate::Error::Refused(format!(
        "{what} {name:?} must start with a letter or digit, and hold only those and . _ - +"
    )))
}

impl FromStr for TreePath {
    type Err = FormatError;

    fn from_str(path: &str) -> Result<Self, FormatError> {
        Self::check(path)?;
        Ok(Self(
            path.split('/').filter(|segment| !is_filler(segment)).collect::<Vec<_>>().join("/"),
        ))
    }
}

impl fmt::Display for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl AsRef<Path> for TreePath {
    fn as_ref(&self) -> &Path {
        Path::new(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_refusal_gives_its_reason() {
        for (path, reason) in [
            ("/etc/passwd", "is absolute"),
            ("../a", "climbs out"),
            ("a/../../b", "climbs out"),
            ("a/..", "climbs out"),
            ("a\\..\\b", "climbs out"),
            ("a\nb", "control character"),
            ("./", "names no file"),
        ] {
            let error = path.parse::<TreePath>().unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
        assert_eq!("./a//b..c".parse::<TreePath>().unwrap().as_str(), "a/b..c");
    }

    proptest! {
        #[test]
        fn an_accepted_path_only_descends(text in "[a./\\\\]{0,8}") {
            if let Ok(path) = text.parse::<TreePath>() {
                let mut parts = path.as_ref().components().peekable();
                prop_assert!(parts.peek().is_some());
                prop_assert!(parts.all(|part| matches!(part, Component::Normal(_))));
            }
        }
    }
}
