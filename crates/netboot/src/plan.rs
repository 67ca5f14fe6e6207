//! What a machine is to boot.

use std::{fmt, path::PathBuf};

use url::Url;

use crate::{Cmdline, Stage};

/// Longer than `squashfs`, and shorter than a token.
const MAX_EXTENSION: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    Linux(Linux),
    /// A whole iPXE script, served untouched.
    Script(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Linux {
    pub kernel: BootFile,
    pub initrds: Vec<BootFile>,
    pub cmdline: Cmdline,
    /// Shown on the machine's console while the files load.
    pub message: String,
}

impl Linux {
    pub fn files(&self) -> impl Iterator<Item = &BootFile> {
        [&self.kernel].into_iter().chain(&self.initrds).chain(self.cmdline.files())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootFile {
    pub source: Source,
    /// If given, no byte is served until the whole file is known to match.
    pub sha256: Option<[u8; 32]>,
}

impl From<Source> for BootFile {
    fn from(source: Source) -> Self {
        Self { source, sha256: None }
    }
}

/// What a file is to the boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Kernel,
    Initrd,
    /// Named on the cmdline, and fetched by the booted system.
    Other,
}

impl Role {
    pub(crate) const ALL: [Self; 3] = [Self::Kernel, Self::Initrd, Self::Other];

    pub fn name(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::Initrd => "initrd",
            Self::Other => "file",
        }
    }

    pub(crate) fn stage(self) -> Stage {
        match self {
            Self::Kernel => Stage::Kernel,
            Self::Initrd => Stage::Initrd,
            Self::Other => Stage::File,
        }
    }
}

/// Where a file is. It prints without the parts of a URL that may hold a secret.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Source {
    Path(PathBuf),
    /// Of the scheme `http` or `https`.
    Url(Url),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SourceError {
    #[error("it is empty")]
    Empty,
    #[error("not a valid URL: {0}")]
    Malformed(#[from] url::ParseError),
    #[error("the scheme `{0}` is not supported; use http, https or file")]
    Scheme(String),
}

impl Source {
    /// Reads a URL, or else a path.
    pub fn parse(text: &str) -> Result<Self, SourceError> {
        match text {
            "" => Err(SourceError::Empty),
            _ if text.contains("://") => Self::from_url(text.parse()?),
            _ => Ok(Self::Path(text.into())),
        }
    }

    pub fn from_url(mut url: Url) -> Result<Self, SourceError> {
        match url.scheme() {
            "http" | "https" => Ok(Self::Url(url)),
            "file" => {
                // As in Pixiecore, only the path counts.
                url.set_host(Some("localhost"))?;
                url.to_file_path().map(Self::Path).map_err(|()| SourceError::Empty)
            }
            other => Err(SourceError::Scheme(other.to_owned())),
        }
    }

    /// Such as `iso` or `tar.gz`. It leaves out the rest of the name, which may be a secret.
    pub(crate) fn extension(&self) -> Option<&str> {
        let name = match self {
            Self::Path(path) => path.file_name()?.to_str()?,
            Self::Url(url) => url.path_segments()?.next_back()?,
        };
        let is_extension = |part: &str| {
            (1..=MAX_EXTENSION).contains(&part.len())
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        let (stem, last) = name.rsplit_once('.').filter(|(_, last)| is_extension(last))?;
        match stem.strip_suffix(".tar") {
            Some(stem) => Some(&name[stem.len() + 1..]),
            None => Some(last),
        }
    }
}

/// `url` without its user, password and query.
pub(crate) fn redacted(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.to_string_lossy().escape_debug().fmt(out),
            Self::Url(url) => redacted(url).fmt(out),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_and_file_urls_are_paths() {
        for text in ["/srv/a b", "file:///srv/a%20b", "FILE://nas/srv/a%20b"] {
            assert_eq!(Source::parse(text), Ok(Source::Path("/srv/a b".into())));
        }
        assert_eq!(Source::parse("tftp://h/k"), Err(SourceError::Scheme("tftp".into())));
    }

    #[test]
    fn an_extension_is_short_plain_and_from_the_last_name() {
        for (text, extension) in [
            ("live/filesystem.squashfs", Some("squashfs")),
            ("https://h/ubuntu-24.04.1-live.iso?signature=a.b", Some("iso")),
            ("/srv/web.apkovl.tar.gz", Some("tar.gz")),
            ("https://h.example/v1.2/", None),
            ("https://h/eyJhbGciOiJIUzI1NiJ9.dBjftJeZ4CVPmB92K27uhbUJU1p1r", None),
            ("/srv/a.b ; shell", None),
            ("vmlinuz-6.1.0-amd64", None),
        ] {
            assert_eq!(Source::parse(text).unwrap().extension(), extension, "{text}");
        }
    }

    #[test]
    fn secrets_are_not_printed() {
        let source = Source::parse("https://ops:hunter2@h:8443/k?signature=abc").unwrap();
        assert_eq!(format!("{source} {source:?}"), "https://h:8443/k https://h:8443/k");
    }
}
