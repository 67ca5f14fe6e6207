//! Network boot from the inventory.

mod boots;
mod choice;
mod images;
mod installing;
mod lease;
mod observer;
mod profile_files;

pub use boots::{BootPolicy, Boots};
pub use choice::ScriptRequest;
pub use lease::{DhcpSubnet, LeasePolicy};
pub use observer::BootObserver;
pub use profile_files::{ServedFile, profile_file};

pub use crate::catalog::Catalog;
