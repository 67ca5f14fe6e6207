//! Builds from small made-up kernels, and from a signed archive on loopback.

#![allow(clippy::unwrap_used)]

mod archive;
mod cache;
mod contents;
mod mock_archive;
mod site;
