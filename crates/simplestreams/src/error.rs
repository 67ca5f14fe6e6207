//! Everything that can go wrong. Each message names the file or URL at fault.

use std::{io, path::Path};

use crate::{FormatError, Mismatch, SearchFailure, openpgp::SignatureError};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{url}: {reason}")]
    Absent { url: String, reason: String },
    #[error("{url}: {reason}")]
    Unreachable { url: String, reason: String, worth_retrying: bool },
    #[error("{url} has no {wanted} ({reason})")]
    NoIndex { url: String, wanted: &'static str, reason: String },
    #[error("{url} is over the limit of {limit} bytes for a streams file (--max-streams-size)")]
    TooLarge { url: String, limit: u64 },
    #[error("{url}: {problem}")]
    Format { url: String, problem: FormatError },
    #[error("{url}: {problem}")]
    Signature { url: String, problem: SignatureError },
    #[error("{url}: {problem}")]
    Mismatch { url: String, problem: Mismatch },
    #[error("{url}: index loop: {chain}")]
    IndexLoop { url: String, chain: String },
    #[error("{path}: {cause}")]
    Io { path: String, cause: io::Error },
    /// What was asked for cannot be done, or contradicts what the tree holds.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Search(#[from] SearchFailure),
}

impl Error {
    /// Whether the source gave no answer at all, as opposed to a bad one.
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Absent { .. } | Self::Unreachable { .. } | Self::NoIndex { .. })
    }
}

/// Adds the place to an error from a layer that does not know it.
pub(crate) trait At<T> {
    type Place: ?Sized;
    fn at(self, place: &Self::Place) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    type Place = Path;
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { path: path.display().to_string(), cause })
    }
}

macro_rules! at_url {
    ($($problem:ty => $variant:ident),*) => {$(
        impl<T> At<T> for Result<T, $problem> {
            type Place = str;
            fn at(self, url: &str) -> Result<T> {
                self.map_err(|problem| Error::$variant { url: url.to_owned(), problem })
            }
        }
    )*};
}

at_url!(FormatError => Format, SignatureError => Signature, Mismatch => Mismatch);
