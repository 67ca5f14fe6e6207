//! A service that has a second address, for machines that cannot use its usual one.

use std::{sync::OnceLock, time::Duration};

use super::Provider;
use crate::{
    http::{BaseUrl, Client, Settings},
    source::{Miss, Source},
};

/// The second address is used only while the first has no route, or its name does not resolve. A
/// server that is merely down has no stand-in, since the name may have been pointed elsewhere.
pub struct Fallback<P> {
    urls: [BaseUrl; 2],
    providers: [P; 2],
    lookup_timeout: Duration,
    /// The position of the address that has answered. A watching agent stays with it.
    chosen: OnceLock<usize>,
}

impl<P> Fallback<P> {
    pub fn new(urls: [BaseUrl; 2], settings: &Settings, provider: fn(Client) -> P) -> Self {
        Self {
            providers: urls.clone().map(|url| provider(Client::new(url, settings))),
            urls,
            lookup_timeout: settings.probe_timeout,
            chosen: OnceLock::new(),
        }
    }

    fn position(&self) -> usize {
        if let Some(chosen) = self.chosen.get() {
            return *chosen;
        }
        self.urls.iter().position(|url| url.is_locatable(self.lookup_timeout)).unwrap_or(0)
    }
}

impl<P: Provider> Provider for Fallback<P> {
    fn fetch(&self) -> Result<Source, Miss> {
        let position = self.position();
        let source = self.providers[position].fetch()?;
        _ = self.chosen.set(position);
        Ok(source)
    }

    fn wait_for_change(&self, seen: Option<&str>) -> Result<Option<String>, Miss> {
        self.providers[self.position()].wait_for_change(seen)
    }

    fn phone_home(&self, source: &Source) -> Result<bool, Miss> {
        self.providers[self.position()].phone_home(source)
    }
}
