//! The HTTP server.
//!
//! [`Listener`] accepts connections, and [`App`] sends each request either to the guest routes,
//! which are matched by hand for speed, or to an axum router that holds all the others.

mod admin;
mod app;
mod auth;
mod body;
mod catalog;
mod config;
mod connection;
mod console;
mod events;
mod guest;
mod hollow;
mod link;
mod listener;
mod metrics;
mod netboot;
mod operator;
pub mod outbound;
mod records;
mod reply;
mod site;
mod taps;
mod taps_metrics;
mod tasks;
mod tls;
mod upstream;

pub use app::{App, StartError};
pub use catalog::CatalogConfig;
pub use config::{Config, Credentials, Guests, HttpLimits, Oidc, Upstream};
pub use connection::Exposure;
pub use listener::Listener;
pub use netboot::{NetbootConfig, Policy, Reservations, Subnet};
pub use tls::{Tls, TlsError};
