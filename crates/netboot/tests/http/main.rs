//! The HTTP side over loopback: the file proxy and the API booter.

#![allow(clippy::unwrap_used)]

mod api;
#[expect(dead_code, reason = "the example's main")]
#[path = "../../examples/api_server.rs"]
mod api_server;
mod fixture;
mod proxy;
