//! Listeners, connections and TLS. Nothing here knows a route, or a machine.

mod connection;
mod link;
mod listener;
mod peer;
mod tasks;
mod tls;

pub(crate) use connection::serve_connection;
pub(crate) use link::Link;
pub use listener::Listener;
pub(crate) use listener::{ListenerOptions, Service};
pub(crate) use peer::Peer;
pub(crate) use tasks::Tasks;
pub use tls::{Tls, TlsError};
