//! Firecracker's microVM metadata service (MMDS), for any VM on a tap.
//!
//! A [`Fleet`] holds a JSON document and a configuration for each VM. The host changes them
//! through an [`ApiSocket`], and each guest reads its own document over its own interface.

mod config;
mod document;
mod fault;
mod fleet;
mod guest;
mod host;
mod state;
mod tokens;
mod vm;

pub use config::{VmConfig, VmId};
pub use fault::Fault;
pub use fleet::{Fleet, StartError};
pub use host::{ApiSocket, SocketError};

/// Reads JSON in any Unicode encoding, with or without a byte-order mark.
pub fn parse_json<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> serde_json::Result<T> {
    let text = firstlight_model::text::decode(bytes)
        .map_err(|error| serde::de::Error::custom(format!("line {}: {error}", error.line)))?;
    serde_json::from_str(&text)
}
