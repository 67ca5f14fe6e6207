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
/// A proxy leaves one of these on what it passes on.
pub(crate) const RELAY_HEADERS: [HeaderName; 3] = [FORWARDED_FOR, REAL_IP, header::FORWARDED];

pub(crate) fn is_relayed(headers: &HeaderMap) -> bool {
    RELAY_HEADERS.iter().any(|name| headers.contains_key(name))
}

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
        let (records, needs) = (&self.app.records, self.route.needs());
        let (record, reason) = match (self.ticket, &self.peer.tap_owner) {
            (Some(ticket), _) => {
                let (id, sealed) = self.open_ticket(ticket)?;
                let record = records.find(Who::Id(id), needs).await?;
                (record.filter(|r| subject(r) == sealed), "the ticket's instance was deleted")
            }
            (None, Some(owner)) => {
                let record = records.find(Who::Id(owner.id), needs).await?;
                (record.filter(|r| owner.is_still(&r.instance)), "its tap or its macs have changed")
            }
            (None, None) => {
                let address = self.address().ok_or_else(Refusal::not_found)?;
                (records.find(Who::Address(address), needs).await?, "no instance has this address")
            }
        };
        record.ok_or_else(|| {
            self.note_stranger(reason);
            Refusal::not_found()
        })
    }

    fn open_ticket(&self, ticket: &str) -> Result<(Uuid, Subject), Refusal> {
        let sealed: Option<Subject> = self.app.sealer.ticket_subject(ticket, Timestamp::now());
        let opened = sealed.and_then(|s| Some((Uuid::from_bytes(*s.first_chunk()?), s)));
        opened.ok_or_else(|| {
            let problem = "the ticket is not valid, or has expired";
            self.note_stranger(problem);
            Refusal::new(StatusCode::UNAUTHORIZED, problem)
        })
    }

    fn note_stranger(&self, reason: &str) {
        let who = match &self.peer.tap_owner {
            Some(owner) => Who::Id(owner.id),
            None => Who::Address(self.address().unwrap_or(self.peer.address)),
        };
        self.note(who, Some(reason));
    }

    /// The caller's address, which a trusted proxy may give.
    pub(super) fn address(&self) -> Option<IpAddr> {
        if !self.is_from_trusted_proxy() {
            return Some(self.peer.address);
        }
        self.app.config.guests.caller(self.peer.address, &self.parts.headers)
    }

    /// A guest on a tap can take any address, a proxy's too.
    pub(super) fn is_from_trusted_proxy(&self) -> bool {
        self.peer.tap_owner.is_none() && self.app.config.guests.trusts(self.peer.address)
    }

    /// A proxy or a fetch-any-URL bug inside a guest must not reach what needs a special header.
    pub(super) fn refuse_if_relayed(&self) -> Result<(), Refusal> {
        if is_relayed(&self.parts.headers) && !self.is_from_trusted_proxy() {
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
