//! The fleet's decisions, with no socket of its own. PostgreSQL's half needs the feature `e2e`.

#![allow(clippy::unwrap_used)]

mod attempts;
mod lab;
mod reinstalls;
