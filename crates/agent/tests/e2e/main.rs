//! Runs the agent. It calls real clouds' addresses by default, so every test seals itself into a
//! network namespace first, and plays the cloud there.

#![allow(clippy::unwrap_used)]

mod cloud;
mod clouds;
mod discovery;
mod failures;
mod fields;
mod local;
mod machine;
mod mmds;
mod networks;
mod server;
mod watch;
