//! Runs the agent. It calls real clouds' addresses by default, so every test seals itself into a
//! network namespace first, and plays the cloud there.

#![allow(clippy::unwrap_used)]

mod cloud;
mod clouds;
mod discovery;
mod failures;
mod local;
mod machine;
mod server;
mod watch;
