//! The HTTP server. What it says of a machine is decided in `firstlight-fleet`.
//!
//! `transport` accepts connections, and knows no route. `site` sends each request either to the
//! guest routes, which are matched by hand for speed, or to an axum router that holds the others.

mod admin;
mod app;
mod auth;
mod body;
mod booter;
mod catalog;
mod catalog_files;
mod config;
mod console;
mod guest;
mod hollow;
mod hollow_payload;
mod metrics;
mod netboot;
mod operator;
pub mod outbound;
mod pixiecore;
mod proxies;
mod reply;
mod site;
mod taps;
mod taps_metrics;
mod transport;
mod upstream;
mod urls;
mod writes;

pub use app::{App, StartError};
pub use catalog::CatalogConfig;
pub use config::{Config, Credentials, Guests, HttpLimits, Oidc, Upstream};
pub use netboot::{NetbootConfig, Policy, Reservations, Subnet};
pub use site::Exposure;
pub use transport::{Listener, Tls, TlsError};
