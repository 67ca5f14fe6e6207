//! One suite for both engines. PostgreSQL's half needs the feature `e2e`.

#![allow(clippy::unwrap_used)]

mod files;
mod isolation;
mod later_release;
mod model;
mod queries;
mod rules;
mod site;
