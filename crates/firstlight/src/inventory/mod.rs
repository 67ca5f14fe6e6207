//! Commands that read and write a running server's records.

mod adopt;
mod apply;
mod apply_body;
mod boot;
mod delete;
mod diff;
mod export;
mod get;
mod kind;
mod known_hosts;
mod logs;
mod submission;
mod ticket;
mod timeline;

pub use adopt::{Adopt, Unknown};
pub use apply::Apply;
pub use boot::Boot;
pub use delete::Delete;
pub use diff::Diff;
pub use export::Export;
pub use get::Get;
pub use known_hosts::{Host, KnownHosts};
pub use logs::Logs;
pub use submission::located;
pub use ticket::Ticket;
pub use timeline::{Events, Explain};
