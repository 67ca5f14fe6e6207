//! Finds what a request is known by, and whether it may read its machine.

use firstlight_dialects::{Route, token::TicketUse};
use firstlight_fleet::{Credential, Guest, Unidentified, Who};
use http::StatusCode;

use super::{call::Call, route::GuestRoute, wrong_path::note_wrong_path};
use crate::{proxies::is_relayed, reply::HttpError};

const BAD_TICKET: &str = "the ticket is not valid, or has expired";

impl Call<'_> {
    /// The caller, if it may read its machine. Either way, the timeline is told.
    pub(super) async fn admit(&self) -> Result<Guest, HttpError> {
        let guest = self.identify().await?;
        let who = Who::Id(guest.machine.instance().id);
        if let Err(error) = self.check_token(guest.machine.record()) {
            self.note(who, Some(&error.message()));
            return Err(error);
        }
        // A guest that was told that it has no userdata would configure itself so, for good.
        if let Err(fault) = guest.machine.check_documents()
            && self.route.shows_documents()
        {
            self.note(who, Some(&fault.to_string()));
            return Err(HttpError::failed("a template fails for this machine; `explain` says why"));
        }
        self.note(who, None);
        Ok(guest)
    }

    pub(super) async fn identify(&self) -> Result<Guest, HttpError> {
        let credential = match (self.ticket, self.client.tap_owner) {
            (Some(ticket), _) if self.route == GuestRoute::Dialect(Route::PhoneHome) => {
                Credential::Ticket(ticket, TicketUse::PhoneHome)
            }
            (Some(ticket), _) => Credential::Ticket(ticket, TicketUse::Everything),
            (None, Some(owner)) => Credential::Tap(owner),
            (None, None) => Credential::Address(self.address().ok_or_else(HttpError::not_found)?),
        };
        match self.app.fleet.machines.identify(credential, self.route.needs(), self).await {
            Ok(guest) => Ok(guest),
            Err(reason) => Err(Box::pin(self.turn_down(reason)).await),
        }
    }

    async fn turn_down(&self, reason: Unidentified) -> HttpError {
        match reason {
            Unidentified::Failed(error) => error.into(),
            Unidentified::Unknown(reason) => {
                let is_by_address = self.ticket.is_none() && self.client.tap_owner.is_none();
                if is_by_address && self.is_from_untrusted_proxy() {
                    self.note_untrusted_proxy();
                } else {
                    self.note_stranger(reason);
                }
                HttpError::not_found()
            }
            Unidentified::InvalidTicket => {
                if !note_wrong_path(self.app, self.client, self.parts).await {
                    self.note_stranger(BAD_TICKET);
                }
                HttpError::new(StatusCode::UNAUTHORIZED, BAD_TICKET)
            }
            Unidentified::ExpiredTicket { instance, at } => {
                let reason = format!(
                    "its ticket expired at {at:.0}. An installed system must not depend on one: \
                     give it /cloud.cfg. If its installer is slow, raise --ticket-ttl"
                );
                self.note(Who::Id(instance), Some(&reason));
                HttpError::new(StatusCode::UNAUTHORIZED, BAD_TICKET)
            }
        }
    }

    fn is_from_untrusted_proxy(&self) -> bool {
        is_relayed(&self.parts.headers) && !self.is_from_trusted_proxy()
    }

    /// A proxy or a fetch-any-URL bug inside a guest must not reach what needs a special header.
    pub(super) fn refuse_if_relayed(&self) -> Result<(), HttpError> {
        if self.is_from_untrusted_proxy() {
            self.note_untrusted_proxy();
            let problem = "forwarded by a proxy that is not in --trusted-proxies";
            return Err(HttpError::new(StatusCode::FORBIDDEN, problem));
        }
        Ok(())
    }
}
