//! Durable records, with an in-memory index that identifies a caller without touching the disk.
//!
//! One thread owns the only writing connection (`writer`). It commits whatever writes are waiting
//! as one group, and they are acknowledged once the `index` knows of them. On SQLite that thread
//! updates the index itself. On PostgreSQL, which many processes share, each follows the change
//! log (`replica`).

mod admin_writes;
mod change;
mod database;
mod edit;
mod error;
mod events;
mod hollow_database;
mod hollow_writes;
mod index;
mod installer_logs;
mod listing;
mod location;
mod lock;
mod memory;
mod owners;
mod postgres;
mod profiles;
mod readers;
mod replica;
mod sqlite;
mod store;
mod supervisor;
mod transaction;
mod writer;

pub use admin_writes::{Applied, Outcome, Precondition, Report, Taken};
pub use change::Claim;
pub use database::LogBatch;
pub use edit::{Edit, EditError};
pub use error::Error;
pub use hollow_database::{HollowDatabase, Overlap};
pub use hollow_writes::{Asked, Push};
pub use listing::{Exported, Filter, InstancePage, Item, Page};
pub use location::Location;
pub use lock::Lock;
pub use memory::Watch;
pub use postgres::{PostgresUrl, inspect_postgres};
pub use profiles::StoredProfile;
pub use sqlite::back_up;
pub use store::{Lookup, Options, Store};
