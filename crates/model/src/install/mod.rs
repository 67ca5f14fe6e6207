//! What the server and the installer say to each other, and how an operator names an image and
//! a disk.
//!
//! The kernel's cmdline gives the installer a URL, in [`URL_ARGUMENT`]. Below that are:
//!
//! | Request | Body | Replies |
//! |---|---|---|
//! | `GET /install` | | 200 with a [`Plan`]; 503 while the image is being fetched; 409 if the attempt is over |
//! | `POST /report` | A [`Report`] | 2xx; 409 if the attempt was cancelled |
//! | `POST /log` | Lines of text, at most [`MAX_LOG_SIZE`] bytes | Any |
//!
//! An error's body is JSON with a `message`. A request whose reply was lost is sent again. Both
//! sides pass over fields that they do not know, except in [`DiskHints`]: to pass over a hint could
//! be to choose the wrong disk.

mod digest;
mod hints;
mod identity;
mod setting;
mod size;
mod wire;

pub use self::{
    digest::{DigestAlgorithm, ImageDigest},
    hints::DiskHints,
    identity::DiskIdentity,
    setting::{Checksum, DiskImage, InstallSetting},
    size::{DiskSize, DiskSizeError},
    wire::{Plan, Report, ReportState},
};

pub const URL_ARGUMENT: &str = "firstlight.url";
pub const MAX_LOG_SIZE: usize = 16 << 10;
