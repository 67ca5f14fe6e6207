//! Boots machines over the network.
//!
//! A [`Booter`] decides which machine boots what. A [`Netboot`] puts that decision on the wire:
//! [`Netboot::respond`] answers HTTP under `/_/`, in any hyper server, and [`Listeners`] speak
//! DHCP and TFTP. An [`Observer`] hears of every step and every refusal.

mod booter;
mod booters;
mod cmdline;
mod dhcp;
mod event;
mod files;
mod flight;
mod http;
mod interfaces;
mod listeners;
mod loaders;
mod plan;
mod quota;
mod script;
mod seal;
mod segment;
mod service;
mod tftp;
mod udp;
mod upstream;

pub use booter::{Arch, Booter, Lease, Query, Refusal, Stage, Verdict};
pub use booters::{ApiBooter, StaticBooter, StaticError};
pub use cmdline::{Cmdline, CmdlineError};
pub use event::{Event, Log, Observer, Step};
pub use files::{Cache, CacheError, FileError, LocalFiles};
pub use listeners::{
    DhcpMode, ListenError, ListenOptions, ListenerHealth, Listeners, Scope, bind_http,
};
pub use loaders::{Firmware, LoaderError, LoaderPaths, Loaders};
pub use plan::{BootFile, Linux, Plan, Role, Source, SourceError};
pub use seal::Sealer;
pub use segment::{NoLease, Segment};
pub use service::Netboot;
pub use upstream::Upstream;

pub use crate::http::{Body, ROUTE_PREFIX, Sendfile, SendfileStream, send_file, serve_http};
