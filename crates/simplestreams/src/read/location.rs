//! Where a tree is: a directory, a `file://` URL or an HTTP(S) URL.

use std::{fmt, path::PathBuf, str::FromStr};

use url::Url;

use crate::{Error, Result, TreePath, error::At};

/// The root of a tree, which is the parent of its `streams/`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Location {
    Directory(PathBuf),
    Web(Url),
}

impl Location {
    /// Splits what sstream-query takes: a root, or the URL of one file in it.
    pub fn split(text: &str) -> Result<(Self, Option<TreePath>)> {
        let extension = text.rsplit_once('.').unwrap_or_default().1.to_ascii_lowercase();
        if extension != "json" && extension != "sjson" {
            return Ok((text.parse()?, None));
        }
        let after_slash = || text.rfind('/').map_or(0, |slash| slash + 1);
        let (root, path) = text.split_at(text.rfind("streams/v1/").unwrap_or_else(after_slash));
        let root = if root.is_empty() { "." } else { root };
        Ok((root.parse()?, Some(path.parse::<TreePath>().at(&without_credentials(text))?)))
    }

    /// The file or directory at `path` below this one.
    pub fn join(&self, path: &TreePath) -> Self {
        match self {
            Self::Directory(root) => Self::Directory(root.join(path)),
            Self::Web(root) => {
                let mut url = root.clone();
                // Segment by segment, so that `%2e%2e`, `?` and `#` stay part of a file's name.
                if let Ok(mut segments) = url.path_segments_mut() {
                    segments.pop_if_empty().extend(path.as_str().split('/'));
                }
                Self::Web(url)
            }
        }
    }

    /// The URL of a file, fit to show: it holds no password.
    pub fn url(&self, path: &TreePath) -> String {
        self.join(path).to_string()
    }
}

/// For text that may not parse as a URL, as when its password holds a `/` or a `#`.
fn without_credentials(text: &str) -> String {
    let parts =
        text.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1)));
    parts.map_or_else(|| text.to_owned(), |(scheme, rest)| format!("{scheme}://{rest}"))
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let refused = |why: &dyn fmt::Display| {
            Error::Refused(format!("bad source {:?}: {why}", without_credentials(text)))
        };
        if !text.contains("://") {
            return std::path::absolute(text).map(Self::Directory).map_err(|error| refused(&error));
        }
        let url = Url::parse(text).map_err(|error| refused(&error))?;
        match url.scheme() {
            "http" | "https" => Ok(Self::Web(url)),
            "file" => url
                .to_file_path()
                .map(Self::Directory)
                .map_err(|()| refused(&"a file URL has three slashes, as in file:///srv/images")),
            _ => Err(refused(&"expected a directory, or a file, http or https URL")),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => write!(f, "file://{}", path.display()),
            Self::Web(url) => {
                let mut url = url.clone();
                // Both fail only on a URL that has no host, and so no credentials either.
                let _ = (url.set_username(""), url.set_password(None));
                url.fmt(f)
            }
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_splits_into_root_and_file() {
        for (text, root, path) in [
            ("http://h/a", "http://h/a", None),
            ("http://h/a/streams/v1/x:y.sjson", "http://h/a/", Some("streams/v1/x:y.sjson")),
            (
                "file:///srv/my%20images/streams/v1/i.json",
                "file:///srv/my images/",
                Some("streams/v1/i.json"),
            ),
            ("/srv/products.JSON", "file:///srv/", Some("products.JSON")),
        ] {
            let (location, file) = Location::split(text).unwrap();
            assert_eq!((&*location.to_string(), file.as_ref().map(TreePath::as_str)), (root, path));
        }
        assert!("ftp://h/a".parse::<Location>().is_err());
    }

    #[test]
    fn a_refusal_shows_no_password() {
        for text in [
            "ftp://u:secret@h/a",
            "http://u:secret#1@h/a",
            "http://u:secret@h/a/streams/v1/../i.json",
        ] {
            let error = Location::split(text).unwrap_err().to_string();
            assert!(error.contains("://h/a") && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn a_file_url_stays_under_its_root_and_shows_no_password() {
        let root: Location = "https://ops:secret@h/a/".parse().unwrap();
        assert_eq!(root.url(&"%2e%2e/b:c?d".parse().unwrap()), "https://h/a/%252e%252e/b:c%3Fd");
    }
}
