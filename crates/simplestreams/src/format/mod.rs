//! The file formats, and questions about their content. Nothing here does I/O or reads a clock.

pub mod digest;
pub mod document;
pub mod filter;
pub mod index;
pub mod item;
pub mod node;
pub mod path;
pub mod text;

use jiff::Timestamp;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    #[error("not valid UTF-8 at line {line}; save it as UTF-8")]
    Encoding { line: usize },
    #[error("the file is truncated: {0}")]
    Truncated(serde_json::Error),
    #[error("bad JSON: {0}")]
    Json(serde_json::Error),
    #[error("expected \"format\": {expected}, found {found}")]
    WrongFormat { expected: &'static str, found: String },
    #[error("path {path:?} {reason}")]
    UnsafePath { path: String, reason: &'static str },
    #[error("{owner}: {problem}")]
    Field { owner: String, problem: String },
}

impl From<serde_json::Error> for FormatError {
    fn from(error: serde_json::Error) -> Self {
        if error.is_eof() { Self::Truncated(error) } else { Self::Json(error) }
    }
}

/// The RFC 2822 form of an `updated` field.
pub(crate) fn updated(time: Timestamp) -> String {
    time.strftime("%a, %d %b %Y %H:%M:%S +0000").to_string()
}

/// The form in which version names start.
pub(crate) fn day(time: Timestamp) -> String {
    time.strftime("%Y%m%d").to_string()
}

/// The name that streams use for an architecture, given that name or the kernel's.
pub fn stream_arch(arch: &str) -> String {
    let arch = arch.trim().to_ascii_lowercase();
    match arch.as_str() {
        "x86_64" | "x86-64" | "x64" => "amd64".into(),
        "aarch64" => "arm64".into(),
        "i686" => "i386".into(),
        "ppc64le" => "ppc64el".into(),
        _ => arch,
    }
}
