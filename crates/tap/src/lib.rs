//! Answers one IPv4 address on a VM's tap, without the host owning that address.
//!
//! Each interface gets two things. A traffic-control filter drops what the guest sends to the
//! address, and outlives this process. A packet socket, which the kernel feeds before that filter,
//! hands the same frames to a TCP stack of the interface's own. All other traffic stays in the
//! kernel. A caller is therefore known by its interface, whatever addresses it claims.
//!
//! [`Taps`] follows interfaces by name as they come and go, and gives each connection to a
//! [`Service`] as a [`Stream`].

mod attachment;
mod counters;
mod driver;
mod error;
mod kernel;
mod stack;
mod table;
mod taps;

pub use attachment::{Attachment, Listener, Service, Task};
pub use counters::{Counter, Counters};
pub use error::Error;
#[doc(hidden)] // For the fuzz target.
pub use stack::Stack;
pub use stack::Stream;
pub use table::Status;
pub use taps::Taps;
