//! Everything that this crate asks of Linux.

mod bpf;
mod packet;
mod route;

pub use packet::PacketSocket;
pub use route::{Event, Events, Link, Route};
