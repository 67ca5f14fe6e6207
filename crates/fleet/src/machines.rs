//! The one place where a caller is identified, and its record is merged with its groups.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use firstlight_dialects::token::TicketUse;
use firstlight_model::{
    BootProfile, Group, Instance, Key, Kind, Limits, Mac, Objects, Record, StoredInstance, Tap,
};
use firstlight_store::Lookup;
use jiff::Timestamp;
use uuid::Uuid;

use crate::{
    error::{Code, Error},
    membership::{Membership, TemplateFault, Urls, is_plain},
    records::{Found, Records},
    tickets::Tickets,
    upstream::Who,
    view_cache::{Slot, Version, View, ViewCache, Which},
};

static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);

/// A record with what its groups give it, and its templates rendered. It is cheap to clone.
#[derive(Clone)]
pub struct Machine {
    stored: StoredInstance,
    objects: Arc<Objects>,
    /// `None` if there was no need to look for groups.
    merged: Option<Arc<Merged>>,
}

/// In the cache as it is, since each step from one allocation to another slows every read.
#[derive(Default)]
struct Merged {
    /// `None` if the stored record is all there is to it.
    record: Option<Record>,
    fault: Option<Box<TemplateFault>>,
    /// Set if a template has used them, so that the result is only for such a reader.
    urls: Option<Box<Urls>>,
    /// Tells the views that are rendered from this from those of any other.
    serial: u64,
}

impl View for Merged {
    fn size(&self) -> usize {
        size_of::<Self>() + self.record.as_ref().map_or(0, |it| it.instance.heap_size())
    }
}

/// What a guest is known by.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Ticket(&'a str, TicketUse),
    Tap(&'a TapOwner),
    Address(IpAddr),
}

/// Whom a tap was attached for.
#[derive(PartialEq)]
pub struct TapOwner {
    pub id: Uuid,
    pub tap: Tap,
    pub macs: Vec<Mac>,
}

/// How a guest reached the server. It is asked only if a template needs to know.
pub trait Origin: Sync {
    /// Without a final slash.
    fn server_url(&self) -> String;
}

/// An identified caller.
pub struct Guest {
    pub machine: Machine,
    /// The attempt that its ticket was made for.
    pub attempt: Option<u64>,
}

#[derive(Debug)]
pub enum Unidentified {
    /// No instance answers to the credential, for this reason.
    Unknown(&'static str),
    InvalidTicket,
    ExpiredTicket {
        instance: Uuid,
        at: Timestamp,
    },
    Failed(Error),
}

impl From<Error> for Unidentified {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl TapOwner {
    /// A record changes a moment before its attachment does. In between, nobody is served.
    fn is_still(&self, instance: &Instance) -> bool {
        instance.tap.as_ref() == Some(&self.tap) && instance.macs == self.macs
    }
}

impl Machine {
    pub fn record(&self) -> &Record {
        self.merged.as_ref().and_then(|it| it.record.as_ref()).unwrap_or(&self.stored.record)
    }

    pub fn instance(&self) -> &Instance {
        &self.record().instance
    }

    pub fn membership(&self) -> Membership<'_> {
        Membership::new(&self.stored, &self.objects)
    }

    pub(crate) fn objects(&self) -> &Objects {
        &self.objects
    }

    pub(crate) fn has_profile_files(&self) -> bool {
        let boot = self.instance().boot.as_ref();
        let profile = boot.and_then(|boot| self.objects.get::<BootProfile>(&boot.profile));
        profile.is_some_and(|profile| !profile.files.is_empty())
    }

    /// Fails if a template of its userdata or vendordata gave no document. Only a write that is
    /// never refused, such as Hollow's, can bring that about.
    pub fn check_documents(&self) -> Result<(), Error> {
        match self.merged.as_ref().and_then(|merged| merged.fault.as_ref()) {
            Some(fault) => Err(Error::Refused(Code::RenderFailed, fault.to_string())),
            None => Ok(()),
        }
    }

    /// Whether its guest should be told to phone home.
    pub fn awaits_phone_home(&self) -> bool {
        self.instance().boot.as_ref().is_some_and(|boot| boot.once)
            && self.membership().attempt().is_some_and(|attempt| attempt.state.awaits_phone_home())
    }

    pub(crate) fn slot(&self, which: Which) -> Slot {
        let serial = self.merged.as_ref().map_or(0, |merged| merged.serial);
        slot(&self.stored.record, serial, which)
    }
}

fn slot(record: &Record, serial: u64, which: Which) -> Slot {
    let version = Version { revision: record.revision, updated_at: record.updated_at, serial };
    Slot { id: record.instance.id, which, version }
}

fn merge(membership: &Membership<'_>, urls: Option<Urls>, limits: &Limits) -> Merged {
    if membership.groups.is_empty() && is_plain(membership.stored, membership.objects) {
        return Merged::default();
    }
    let placeholder = Urls::placeholder();
    let (record, fault) = membership.merged(urls.as_ref().unwrap_or(&placeholder), limits);
    Merged {
        record: Some(record),
        fault: fault.map(Box::new),
        urls: urls.map(Box::new),
        serial: LAST_SERIAL.fetch_add(1, Relaxed) + 1,
    }
}

pub struct Machines {
    pub(crate) records: Records,
    pub(crate) tickets: Arc<Tickets>,
    pub(crate) cache: Arc<ViewCache>,
    pub(crate) limits: Limits,
}

/// Who is to read a machine's documents.
#[derive(Clone, Copy)]
struct Reader<'a> {
    origin: &'a dyn Origin,
    ticket: Option<&'a str>,
}

impl Machines {
    /// An upstream is asked for the documents that the caller `needs`, and the record lacks.
    pub async fn identify(
        &self,
        credential: Credential<'_>,
        needs: &[Kind],
        origin: &dyn Origin,
    ) -> Result<Guest, Unidentified> {
        let mut reader = Reader { origin, ticket: None };
        let mut ticket = None;
        let who = match credential {
            Credential::Address(address) => Who::Address(address),
            Credential::Tap(owner) => Who::Id(owner.id),
            Credential::Ticket(text, wanted) => {
                let opened = self.tickets.open(text, wanted).ok_or(Unidentified::InvalidTicket)?;
                let (instance, at) = (opened.instance(), opened.expires);
                if at <= Timestamp::now() {
                    return Err(Unidentified::ExpiredTicket { instance, at });
                }
                reader.ticket = Some(text);
                ticket = Some(opened);
                Who::Id(instance)
            }
        };
        let found = self.records.find(who, needs).await?;
        let found = match (credential, &ticket) {
            (_, Some(ticket)) => (found.filter(|(stored, _)| ticket.is_for(&stored.record)))
                .ok_or("the ticket's instance was deleted"),
            (Credential::Tap(owner), _) => (found.filter(|(it, _)| owner.is_still(it.instance())))
                .ok_or("its tap or its macs have changed"),
            _ => found.ok_or("no instance has this address"),
        };
        let machine = self.resolve(found.map_err(Unidentified::Unknown)?, Some(reader)).await?;
        Ok(Guest { machine, attempt: ticket.and_then(|ticket| ticket.attempt) })
    }

    /// For firmware, which reads no document.
    pub(crate) async fn by_mac(&self, mac: Mac) -> Result<Option<Machine>, Error> {
        match self.records.required_store()?.find(Lookup::Mac(mac)).await? {
            Some(found) => self.resolve(found, None).await.map(Some),
            None => Ok(None),
        }
    }

    /// Sees every acknowledged write.
    pub async fn stored(&self, key: &Key) -> Result<(StoredInstance, Arc<Objects>), Error> {
        let found = self.records.required_store()?.find(Lookup::Key(key)).await?;
        found.ok_or_else(|| Error::not_found("instance", key))
    }

    /// The machine as an operator may see it. Its documents hold no ticket.
    pub async fn preview(&self, found: Found, server_url: &str) -> Result<Machine, Error> {
        let (urls, limits) = (Urls::without_ticket(server_url), self.limits);
        let (stored, objects) = found;
        let render = move || {
            let merged = merge(&Membership::new(&stored, &objects), Some(urls), &limits);
            Machine { stored, objects, merged: Some(merged.into()) }
        };
        self.cache.off_worker(render).await
    }

    async fn resolve(&self, found: Found, reader: Option<Reader<'_>>) -> Result<Machine, Error> {
        let (stored, objects) = found;
        if is_plain(&stored, &objects) && objects.all::<Group>().next().is_none() {
            return Ok(Machine { stored, objects, merged: None });
        }
        let slot = slot(&stored.record, objects.serial(), Which::Merged);
        if let Some(merged) = self.cache.get::<Merged>(&slot) {
            let is_usable = match merged.urls.as_deref().zip(reader) {
                Some((urls, reader)) => *urls == self.urls(&stored.record, reader)?,
                None => true,
            };
            if is_usable {
                return Ok(Machine { stored, objects, merged: Some(merged) });
            }
        }
        // Boxed, since every request pays for the size of this future.
        let merged = Box::pin(self.merge_anew(stored.clone(), objects.clone(), reader)).await?;
        Ok(Machine { stored, objects, merged: Some(self.cache.insert(slot, merged)) })
    }

    async fn merge_anew(
        &self,
        stored: StoredInstance,
        objects: Arc<Objects>,
        reader: Option<Reader<'_>>,
    ) -> Result<Merged, Error> {
        let (membership, limits) = (Membership::new(&stored, &objects), self.limits);
        if membership.is_quick_to_merge() {
            return Ok(merge(&membership, None, &limits));
        }
        let urls = match reader {
            _ if !membership.templates().any(|template| template.has_urls()) => None,
            Some(reader) => Some(self.urls(&stored.record, reader)?),
            None => Some(Urls::placeholder()),
        };
        let render = move || merge(&Membership::new(&stored, &objects), urls, &limits);
        self.cache.off_worker(render).await
    }

    /// A ticket is not exchanged for a new one, or it would never expire.
    fn urls(&self, record: &Record, reader: Reader<'_>) -> Result<Urls, Error> {
        let server = reader.origin.server_url();
        Ok(match reader.ticket {
            Some(ticket) => Urls::with_ticket(server, ticket),
            None => Urls::with_ticket(server, &self.tickets.steady(record)?),
        })
    }
}
