//! The released program and libraries, against this tree's. `scripts/compat` builds them, and runs
//! the tests that are ignored here. The others show that each comparison notices a break.

#![allow(clippy::unwrap_used)]

mod commands;
mod data;
mod library;
mod program;
mod rustdoc;
