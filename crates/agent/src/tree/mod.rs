//! The files under the root: which there should be, and making it so.

mod directory;
mod ledger;
mod plan;
mod userdata;
mod writer;

pub use directory::Directory;
pub use plan::Plan;
pub use writer::write;

/// The agent's own files have names that start with this, so no entry's may.
const RESERVED: &str = ".firstlight-agent";
