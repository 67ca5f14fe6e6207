//! What runs as `/init` in the RAM system: it finds the hardware, asks the server for a plan, writes
//! the image to a disk, and reboots.
//!
//! This crate is internal: its interface may change in any release. The protocol is described in
//! [`firstlight_model::install`].

mod cmdline;
mod drivers;
#[cfg(test)]
mod fixtures;
pub mod hardware;
mod init;
mod install;
mod log;
mod network;
mod reporter;
mod server;
mod uefi;

pub use init::{init, is_init};
