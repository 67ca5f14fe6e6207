//! Reading a tree from a directory or a web server, and deciding whether to believe it.

pub mod download;
pub mod fetch;
pub mod location;
pub mod source;
pub mod trust;
pub mod verify;
