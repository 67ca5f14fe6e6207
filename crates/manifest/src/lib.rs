//! Manifests: the files in which operators keep their machines.

mod inventory;
mod read;
mod slips;
mod write;
mod yaml;

pub use read::{Manifest, ManifestError};
pub use slips::likely_slip;
pub use write::{Format, ManifestWriter};
pub use yaml::{YamlError, parse_yaml};
