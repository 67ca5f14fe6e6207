//! Fixtures for tests that drive the shipped binaries. A fixture that cannot do its job panics.

#![allow(clippy::unwrap_used)]

mod browser;
mod client;
mod cloud_image;
mod guest;
mod issuer;
pub mod kernel_packages;
pub mod machine;
mod mmds;
mod mock;
mod netns;
mod pgbouncer;
mod postgres;
mod process;
pub mod qemu;
mod relay;
mod sealed;
mod serial;
mod server;
mod ssh;
pub mod streams;
pub mod wire;

pub use browser::Browser;
pub use client::{Client, Reply};
pub use cloud_image::CloudImage;
pub use guest::Guest;
pub use issuer::Issuer;
pub use mmds::Mmds;
pub use mock::{Answer, Mock, Seen};
pub use netns::Netns;
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use process::{Process, binary, cached, eventually, repository, run, sh};
pub use relay::Relay;
pub use sealed::sealed;
pub use server::{Server, firstlight};
pub use ssh::SshKey;
