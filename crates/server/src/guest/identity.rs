//! The one place where a guest is identified.

use std::{net::IpAddr, sync::Arc};

use firstlight_model::Record;
use http::{HeaderMap, HeaderName, StatusCode, header};
use jiff::Timestamp;
use uuid::Uuid;

use super::Call;
use crate::{App, Guests, records::Who, reply::Refusal};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// What a token or ticket is bound to: the id, and when the record was made. So neither is any
/// good to a later instance that is given the same id.
pub(super) type Subject = [u8; 24];

pub(super) fn subject(record: &Record) -> Subject {
    let mut subject = Subject::default();
    subject[..16].copy_from_slice(record.instance.id.as_bytes());
    subject[16..].copy_from_slice(&record.created_at.as_microsecond().to_le_bytes());
    subject
}

/// Splits `/t/{ticket}` from the front of a path.
pub(crate) fn split_ticket(path: &str) -> (Option<&str>, &str) {
    let Some(rest) = path.trim_start_matches('/').strip_prefix("t/") else { return (None, path) };
    let (ticket, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    (Some(ticket), path)
}

impl App {
    /// A ticket for the record, and when it expires.
    pub(crate) fn ticket(&self, record: &Record) -> Result<(String, Timestamp), Refusal> {
        let expires = Timestamp::now().saturating_add(self.config.guests.ticket_ttl);
        let expires = expires.map_err(Refusal::internal)?;
        Ok((self.sealer.ticket(&subject(record), expires).map_err(Refusal::internal)?, expires))
    }
}

impl Call<'_> {
    pub(super) async fn identify(&self) -> Result<Arc<Record>, Refusal> {
        let (who, sealed) = match self.ticket {
            Some(ticket) => {
                let sealed = self.app.sealer.ticket_subject::<24>(ticket, Timestamp::now());
                let id =
                    sealed.and_then(|sealed| sealed.first_chunk().copied().map(Uuid::from_bytes));
                let refuse = || {
                    let problem = "the ticket is not valid, or has expired";
                    self.note(Who::Address(self.peer.address), Some(problem));
                    Refusal::new(StatusCode::UNAUTHORIZED, problem)
                };
                (Who::Id(id.ok_or_else(refuse)?), sealed)
            }
            None => {
                let address = self.app.config.guests.caller(self.peer.address, &self.parts.headers);
                (Who::Address(address.ok_or_else(Refusal::not_found)?), None)
            }
        };
        let record = self.app.records.find(who, self.route.needs()).await?;
        record.filter(|record| sealed.is_none_or(|sealed| sealed == subject(record))).ok_or_else(
            || {
                let reason = if sealed.is_some() {
                    "the ticket's instance was deleted"
                } else {
                    "no instance has this address"
                };
                self.note(
                    Who::Address(
                        self.app
                            .config
                            .guests
                            .caller(self.peer.address, &self.parts.headers)
                            .unwrap_or(self.peer.address),
                    ),
                    Some(reason),
                );
                Refusal::not_found()
            },
        )
    }

    /// A proxy or a fetch-any-URL bug inside a guest must not reach what needs a special header.
    pub(super) fn refuse_if_relayed(&self) -> Result<(), Refusal> {
        let is_relayed = [FORWARDED_FOR, REAL_IP, header::FORWARDED]
            .iter()
            .any(|name| self.parts.headers.contains_key(name));
        if is_relayed && !self.app.config.guests.trusts(self.peer.address) {
            let problem = "forwarded by a proxy that is not in --trusted-proxies";
            return Err(Refusal::new(StatusCode::FORBIDDEN, problem));
        }
        Ok(())
    }
}

impl Guests {
    pub(crate) fn trusts(&self, ip: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|proxies| proxies.contains(ip))
    }

    /// The address that a request comes from. `None` if a proxy speaks for someone, and we cannot
    /// tell whom: that caller must not be taken for the proxy.
    pub(crate) fn caller(&self, peer: IpAddr, headers: &HeaderMap) -> Option<IpAddr> {
        if !self.trusts(peer)
            || !(headers.contains_key(FORWARDED_FOR) || headers.contains_key(REAL_IP))
        {
            return Some(peer);
        }
        let parse = |bytes: &[u8]| {
            Some(str::from_utf8(bytes).ok()?.trim().parse::<IpAddr>().ok()?.to_canonical())
        };
        let lines = headers.get_all(FORWARDED_FOR).iter().rev();
        let mut nearest = None;
        for entry in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
            nearest = parse(entry);
            if !nearest.is_some_and(|ip| self.trusts(ip)) {
                break;
            }
        }
        nearest.or_else(|| parse(headers.get_all(REAL_IP).iter().next_back()?.as_bytes()))
    }
}
