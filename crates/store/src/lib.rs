//! Durable records, with an in-memory index that identifies a caller without touching the disk.
//!
//! One thread owns the only writing connection ([`writer`]). It commits whatever writes are
//! waiting as one group, updates the [`index`], and only then acknowledges them.

mod admin_writes;
mod change;
mod error;
mod events;
mod hollow_writes;
mod index;
mod lock;
mod profiles;
mod readers;
mod sqlite;
mod store;
mod transaction;
mod writer;

pub use admin_writes::{Applied, Outcome, Precondition, Report, Taken};
pub use change::Claim;
pub use error::Error;
pub use hollow_writes::{Asked, Push};
pub use lock::Lock;
pub use profiles::StoredProfile;
pub use store::{Exported, Filter, Page, Store, Watch};
