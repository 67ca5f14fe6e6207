//! The booters that need no inventory.

mod api;
mod api_reply;
mod fixed;

pub use api::ApiBooter;
pub use fixed::{StaticBooter, StaticError};
