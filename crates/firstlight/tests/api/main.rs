//! Tests of the `firstlight` binary that need nothing but loopback.

#![allow(clippy::unwrap_used)]
