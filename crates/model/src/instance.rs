//! One machine's record.

use std::{fmt, net::IpAddr};

use bytes::Bytes;
use jiff::Timestamp;
use uuid::Uuid;

use crate::{Address, Boot, Declared, JsonText, Mac, Tap, json};

/// A position in the store's change log. It only grows, also across a delete.
pub type Revision = u64;

/// What an operator says about a machine.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Instance {
    pub id: Uuid,
    pub name: Option<String>,
    pub addresses: Vec<Address>,
    pub macs: Vec<Mac>,
    pub metadata: Option<JsonText>,
    pub userdata: Option<Bytes>,
    pub vendordata: Option<Bytes>,
    /// cloud-init's network config, to serve in place of one derived from the metadata.
    pub network_config: Option<JsonText>,
    /// OpenStack's `network_data.json`, likewise.
    pub network_data: Option<JsonText>,
    pub require_token: bool,
    pub boot: Option<Boot>,
    pub tap: Option<Tap>,
}

/// An instance, with what the store knows about it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub instance: Instance,
    /// Zero for a record that was never stored.
    pub revision: Revision,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub phoned_home_at: Option<Timestamp>,
    pub declared_boot: Option<Declared>,
    /// When the upstream was asked for each [`Kind`] of document; `None` for one that was pushed.
    pub fetched_at: [Option<Timestamp>; 2],
}

/// The two documents that Hollow's protocol writes, reads and deletes one at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Metadata,
    Userdata,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Document {
    Metadata(JsonText),
    Userdata(Bytes),
}

/// How an operator refers to an instance. No name looks like a UUID, so text is never both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    Id(Uuid),
    Name(String),
}

impl Instance {
    pub fn new(id: Uuid) -> Self {
        Self { id, ..Self::default() }
    }

    pub fn covers(&self, ip: IpAddr) -> bool {
        self.addresses.iter().any(|address| address.contains(ip))
    }

    pub fn document(&self, kind: Kind) -> Option<&Bytes> {
        match kind {
            Kind::Metadata => self.metadata.as_ref().map(JsonText::bytes),
            Kind::Userdata => self.userdata.as_ref(),
        }
    }

    pub fn set_document(&mut self, document: Document) {
        match document {
            Document::Metadata(text) => self.metadata = Some(text),
            Document::Userdata(bytes) => self.userdata = Some(bytes),
        }
    }

    pub fn remove_document(&mut self, kind: Kind) {
        match kind {
            Kind::Metadata => self.metadata = None,
            Kind::Userdata => self.userdata = None,
        }
    }

    /// The metadata's `hostname` and `tags`, by which operators search.
    pub fn hostname_and_tags(&self) -> (Option<String>, Vec<String>) {
        let [hostname, tags] =
            self.metadata.as_ref().map(|text| text.pick(["hostname", "tags"])).unwrap_or_default();
        (json::scalar_text(&hostname), json::scalar_list(&tags))
    }

    /// About how many bytes this holds on the heap.
    pub fn heap_size(&self) -> usize {
        let json = [&self.metadata, &self.network_config, &self.network_data];
        let documents = json.into_iter().flatten().map(JsonText::bytes);
        documents.chain(&self.userdata).chain(&self.vendordata).map(Bytes::len).sum::<usize>()
            + size_of_val(self.addresses.as_slice())
            + size_of_val(self.macs.as_slice())
            + self.name.as_ref().map_or(0, String::len)
    }
}

impl Record {
    /// The profile to boot from the network, unless the machine is left to its disk.
    pub fn netboot_profile(&self) -> Option<&str> {
        self.instance.boot.as_ref().filter(|boot| !boot.spent).map(|boot| boot.profile.as_str())
    }

    /// Notes that the guest is up, which spends a `once`.
    pub fn phone_home(&mut self, now: Timestamp) {
        self.phoned_home_at = Some(now);
        let Some(boot) = self.instance.boot.as_mut().filter(|boot| boot.once) else { return };
        boot.spent = true;
        if let Some(declared) = self.declared_boot.as_mut().filter(|it| it.profile == boot.profile)
        {
            declared.spent = true;
        }
    }
}

/// Leaves the documents out, since they hold secrets.
impl fmt::Debug for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Instance")
            .field("id", &self.id)
            .field("name", &self.name)
            .field("addresses", &self.addresses)
            .field("macs", &self.macs)
            .finish_non_exhaustive()
    }
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Metadata, Self::Userdata];

    pub fn name(self) -> &'static str {
        match self {
            Self::Metadata => "metadata",
            Self::Userdata => "userdata",
        }
    }
}

impl Document {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Metadata(_) => Kind::Metadata,
            Self::Userdata(_) => Kind::Userdata,
        }
    }
}

impl From<&str> for Key {
    fn from(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::Name(text.to_owned()), Self::Id)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
