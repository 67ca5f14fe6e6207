//! Tickets and session tokens: what each is bound to, and how long it lasts.

use std::time::Duration;

use firstlight_dialects::token::{LABEL_SIZE, Sealer, TicketUse};
use firstlight_model::Record;
use jiff::Timestamp;
use uuid::Uuid;

use crate::error::Error;

/// Starts the label of a ticket that belongs to an attempt. The attempt's id follows. The label is
/// the ticket's nonce, so the previous release opens these tickets too, and its own are random.
const ATTEMPT_MARK: [u8; 4] = *b"\xf1try";

/// What a token or ticket is bound to: the id, and when the record was made. So neither is any
/// good to a later instance that is given the same id.
type Subject = [u8; 24];

pub struct Tickets {
    sealer: Sealer,
    lifetime: Duration,
}

/// A ticket that this server has made, at some time.
pub(crate) struct Ticket {
    subject: Subject,
    pub attempt: Option<u64>,
    pub expires: Timestamp,
}

fn subject(record: &Record) -> Subject {
    let mut subject = Subject::default();
    subject[..16].copy_from_slice(record.instance.id.as_bytes());
    subject[16..].copy_from_slice(&record.created_at.as_microsecond().to_le_bytes());
    subject
}

fn label(attempt: Option<u64>) -> [u8; LABEL_SIZE] {
    let mut label = [0; LABEL_SIZE];
    if let Some(id) = attempt {
        label[..4].copy_from_slice(&ATTEMPT_MARK);
        label[4..].copy_from_slice(&id.to_le_bytes());
    }
    label
}

impl Ticket {
    pub fn instance(&self) -> Uuid {
        Uuid::from_slice(&self.subject[..16]).unwrap_or_default()
    }

    pub fn is_for(&self, record: &Record) -> bool {
        self.subject == subject(record)
    }
}

impl Tickets {
    pub(crate) fn new(sealer: Sealer, lifetime: Duration) -> Self {
        Self { sealer, lifetime }
    }

    /// A ticket that reads the record and phones home, and when it expires.
    pub fn issue(&self, record: &Record) -> Result<(String, Timestamp), Error> {
        let expires = self.expiry_from(Timestamp::now())?;
        Ok((self.sealer.ticket(&subject(record), expires).map_err(Error::internal)?, expires))
    }

    /// Like [`Self::issue`], but it may also report on that attempt, and spends no other.
    pub(crate) fn for_attempt(&self, record: &Record, attempt: u64) -> Result<String, Error> {
        self.seal(TicketUse::Everything, record, Some(attempt), self.expiry_from(Timestamp::now())?)
    }

    /// A ticket that stays the same, on every replica, for half of a lifetime. So a document that
    /// holds it can be cached and watched.
    pub(crate) fn steady(&self, record: &Record) -> Result<String, Error> {
        let period = i64::try_from(self.lifetime.as_millis() / 2).unwrap_or(i64::MAX).max(1);
        let now = Timestamp::now().as_millisecond();
        let start = Timestamp::from_millisecond(now - now % period).map_err(Error::internal)?;
        self.seal(TicketUse::Everything, record, None, self.expiry_from(start)?)
    }

    /// A ticket that never expires, reads nothing, and can spend only that attempt.
    pub(crate) fn for_phone_home(&self, record: &Record, attempt: u64) -> Result<String, Error> {
        self.seal(TicketUse::PhoneHome, record, Some(attempt), Timestamp::MAX)
    }

    pub(crate) fn open(&self, text: &str, wanted: TicketUse) -> Option<Ticket> {
        let opened = self.sealer.open_ticket(TicketUse::Everything, text).or_else(|| {
            self.sealer.open_ticket(wanted, text).filter(|_| wanted != TicketUse::Everything)
        })?;
        let attempt = opened.label.strip_prefix(&ATTEMPT_MARK).and_then(|id| id.try_into().ok());
        let attempt = attempt.map(u64::from_le_bytes);
        Some(Ticket { subject: opened.subject, attempt, expires: opened.expires })
    }

    /// Whom a ticket was made for, even if it has expired.
    pub fn instance_of(&self, text: &str) -> Option<Uuid> {
        self.open(text, TicketUse::Everything).map(|ticket| ticket.instance())
    }

    /// An IMDSv2 session token.
    pub fn token(&self, record: &Record, expires: Timestamp) -> Result<String, Error> {
        self.sealer.token(&subject(record), expires).map_err(Error::internal)
    }

    pub fn accepts_token(&self, token: &[u8], record: &Record) -> bool {
        self.sealer.accepts(token, &subject(record), Timestamp::now())
    }

    fn expiry_from(&self, start: Timestamp) -> Result<Timestamp, Error> {
        start.saturating_add(self.lifetime).map_err(Error::internal)
    }

    fn seal(
        &self,
        purpose: TicketUse,
        record: &Record,
        attempt: Option<u64>,
        expires: Timestamp,
    ) -> Result<String, Error> {
        let sealed =
            self.sealer.labelled_ticket(purpose, &subject(record), label(attempt), expires);
        sealed.map_err(Error::internal)
    }
}
