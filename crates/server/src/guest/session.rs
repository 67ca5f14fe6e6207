//! IMDSv2 session tokens. Where one is required, it is required on every guest route.

use firstlight_dialects::{Page, token::MAX_TTL_SECONDS};
use firstlight_model::Record;
use http::{HeaderName, HeaderValue, StatusCode, header};
use jiff::{SignedDuration, Timestamp};

use super::call::Call;
use crate::reply::{self, HttpError, Reply};

const TOKEN: HeaderName = HeaderName::from_static("x-aws-ec2-metadata-token");
const TTL: HeaderName = HeaderName::from_static("x-aws-ec2-metadata-token-ttl-seconds");

impl Call<'_> {
    pub(super) async fn issue_token(&self) -> Reply {
        self.refuse_if_relayed()?;
        let guest = self.identify().await?;
        let seconds =
            self.parts.headers.get(TTL).and_then(|value| value.to_str().ok()?.parse().ok());
        let seconds: u32 =
            seconds.filter(|seconds| (1..=MAX_TTL_SECONDS).contains(seconds)).ok_or_else(|| {
                HttpError::bad_request(format!(
                    "the header {TTL} must be from 1 to {MAX_TTL_SECONDS}"
                ))
            })?;
        let expires = Timestamp::now() + SignedDuration::from_secs(seconds.into());
        let token = self.app.fleet.tickets.token(guest.machine.record(), expires)?;
        let mut response = reply::page(Page::text(token));
        // AWS's Go SDK fails without the echo.
        response.headers_mut().insert(TTL, seconds.into());
        let guests = &self.app.config.guests;
        // A proxy makes a connection of its own, so a limit here would guard nothing.
        if let Some(hops) = guests.token_hop_limit.filter(|_| !self.is_from_trusted_proxy()) {
            self.client.peer.limit_hops(hops);
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }

    /// A bad token is refused even where none is needed, which makes SDKs get a new one.
    pub(super) fn check_token(&self, record: &Record) -> Result<(), HttpError> {
        let is_required = self.app.config.guests.require_token || record.instance.require_token;
        let problem = match self.parts.headers.get(TOKEN) {
            Some(token) if self.app.fleet.tickets.accepts_token(token.as_bytes(), record) => {
                return self.refuse_if_relayed();
            }
            Some(_) => "the session token is not valid, or has expired",
            None if is_required && self.ticket.is_none() => {
                "a session token is required; get one with PUT /latest/api/token"
            }
            None => return Ok(()),
        };
        Err(HttpError::new(StatusCode::UNAUTHORIZED, problem))
    }
}
