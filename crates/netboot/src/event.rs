//! How the steps of a boot, and refusals, are made known.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use firstlight_model::Mac;
use tracing::field::display;

use crate::{Firmware, Refusal, Source, Stage};

/// Called on the request path, so it must not block.
pub trait Observer: Send + Sync + 'static {
    fn observe(&self, event: &Event<'_>);
}

/// Holds no sealed name, cmdline or credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Event<'a> {
    pub mac: Mac,
    pub stage: Stage,
    pub caller: Option<IpAddr>,
    pub outcome: Result<Step<'a>, &'a Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step<'a> {
    /// The machine was told to fetch this loader or script.
    Offered(&'a str),
    Leased(Ipv4Addr),
    SentLoader(Firmware),
    SentScript,
    SendingFile(&'a Source),
    Booting,
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offered(file) => write!(out, "offered {file}"),
            Self::Leased(address) => write!(out, "leased {address}"),
            Self::SentLoader(firmware) => write!(out, "sent iPXE for {firmware}"),
            Self::SentScript => out.write_str("sent the boot script"),
            Self::SendingFile(source) => write!(out, "sending {source}"),
            Self::Booting => out.write_str("starting the kernel"),
        }
    }
}

/// Writes events to the log. Firmware repeats itself, so the same event is written once a second.
pub struct Log {
    hasher: RandomState,
    written: quick_cache::sync::Cache<u64, Instant>,
}

impl Default for Log {
    fn default() -> Self {
        Self { hasher: RandomState::new(), written: quick_cache::sync::Cache::new(1024) }
    }
}

impl Observer for Log {
    fn observe(&self, event: &Event<'_>) {
        self.write(event);
    }
}

impl Log {
    /// False for a repeat, which is left out.
    pub fn write(&self, event: &Event<'_>) -> bool {
        let (key, now) = (self.hasher.hash_one(event), Instant::now());
        if self.written.get(&key).is_some_and(|then| now - then < Duration::from_secs(1)) {
            return false;
        }
        self.written.insert(key, now);
        let (mac, stage, from) = (event.mac, event.stage, event.caller.map(display));
        match event.outcome {
            Ok(step) => tracing::info!(%mac, %stage, from, "{step}"),
            Err(reason) => tracing::warn!(%mac, %stage, from, "refused: {reason}"),
        }
        true
    }
}
