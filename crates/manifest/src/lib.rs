//! Manifests: the files in which operators keep their machines.
//!
//! `sources` finds the files. `sections` reads YAML and JSON, and `inventory` reads tables; both
//! hand records to `loader`, which attaches their files, validates them and runs `lint` on them.

mod attachments;
mod error;
mod format;
mod inventory;
mod lint;
mod loader;
mod manifest;
mod sections;
mod slips;
mod sources;
mod write;
mod yaml;

pub use error::ManifestError;
pub use lint::ssh_key::flaw as ssh_key_flaw;
pub use manifest::Manifest;
pub use slips::likely_slip;
pub use write::{Format, ManifestWriter};
pub use yaml::{YamlError, parse_yaml};
