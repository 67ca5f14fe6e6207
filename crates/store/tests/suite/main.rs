//! One suite for both engines. PostgreSQL's half needs the feature `e2e`.

#![allow(clippy::unwrap_used)]

mod files;
mod model;
mod queries;
mod rules;
mod site;
