//! One request from a guest, and the connection that it came on.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use firstlight_fleet::{Origin, TapOwner, Who};
use firstlight_http::Hangup;
use firstlight_model::Step;
use http::{HeaderMap, request::Parts};
use parking_lot::Mutex;

use super::route::GuestRoute;
use crate::{app::App, transport::Peer};

/// Within this time, one connection's repeats are not even looked up.
const REPEAT: Duration = Duration::from_secs(1);

/// Who did what, and whether it was refused.
type Noted = (Who, Step, bool);

/// What the routes know of one connection.
pub(crate) struct Client<'a> {
    pub peer: &'a Peer,
    /// Set on a tap. There the address is whatever the guest chose, and counts for nothing.
    pub tap_owner: Option<&'a TapOwner>,
    last_noted: Mutex<Option<(Noted, Instant)>>,
}

pub(crate) struct Call<'a> {
    pub app: &'a App,
    pub client: &'a Client<'a>,
    pub parts: &'a Parts,
    pub hangup: &'a dyn Hangup,
    pub ticket: Option<&'a str>,
    pub route: GuestRoute<'a>,
    pub started: Instant,
}

impl<'a> Client<'a> {
    pub fn new(peer: &'a Peer, tap_owner: Option<&'a TapOwner>) -> Self {
        Self { peer, tap_owner, last_noted: Mutex::default() }
    }

    /// A guest on a tap can take any address, a proxy's too.
    pub(super) fn is_trusted_proxy(&self, app: &App) -> bool {
        self.tap_owner.is_none() && app.config.guests.trusts(self.peer.address)
    }

    /// The caller's address, which a trusted proxy may give.
    pub(super) fn address(&self, app: &App, headers: &HeaderMap) -> Option<IpAddr> {
        if !self.is_trusted_proxy(app) {
            return Some(self.peer.address);
        }
        app.config.guests.caller(self.peer.address, headers)
    }

    /// Whether this connection has just done the same.
    pub(super) fn is_repeat(&self, what: Noted, now: Instant) -> bool {
        let mut last = self.last_noted.lock();
        let is_repeat = last.is_some_and(|(before, at)| before == what && now < at + REPEAT);
        if !is_repeat {
            *last = Some((what, now));
        }
        is_repeat
    }
}

impl Call<'_> {
    pub(super) fn address(&self) -> Option<IpAddr> {
        self.client.address(self.app, &self.parts.headers)
    }

    pub(super) fn is_from_trusted_proxy(&self) -> bool {
        self.client.is_trusted_proxy(self.app)
    }
}

impl Origin for Call<'_> {
    fn server_url(&self) -> String {
        self.app.config.guests.base_url_for_guest(&self.parts.headers, self.client.peer.is_tls)
    }
}
