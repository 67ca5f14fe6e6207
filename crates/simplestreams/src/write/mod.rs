//! Changing a tree in a directory, so that no reader or crash ever meets half a change.

pub mod disk;
pub mod edit;
pub mod import;
pub mod mirror;
pub mod publish;
pub mod sign;
