//! Reading many records: searches and exports.

use std::{net::IpAddr, sync::Arc};

use firstlight_model::{BootProfile, KINDS, Mac, Object, Profile, Record, StoredInstance};
use uuid::Uuid;

use crate::{Claim, Error, Store, database::Database};

/// A page of large records ends early, so that it fits in memory.
const MAX_PAGE_BYTES: usize = 16 << 20;

/// Conditions that a listed instance must all meet.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub name: Option<String>,
    /// Part of the name or of the metadata's `hostname`, in any ASCII case.
    pub search: Option<String>,
    pub tag: Option<String>,
    /// The instance that a caller from here would be taken for.
    pub address: Option<IpAddr>,
    pub mac: Option<Mac>,
    /// In order of name, the nameless first, and not of id.
    pub by_name: bool,
}

#[derive(Default)]
pub struct Page {
    pub records: Vec<Record>,
    /// The id at which the next page starts, if there is one.
    pub next: Option<Uuid>,
}

/// Profiles come first.
pub enum Exported {
    Profile(Profile),
    Instance(Box<Record>),
}

/// As [`Page`], with whole instances.
#[derive(Default)]
#[non_exhaustive]
pub struct InstancePage {
    pub instances: Vec<StoredInstance>,
    pub next: Option<Uuid>,
}

/// Resources come first, in the order of [`KINDS`].
#[non_exhaustive]
pub enum Item {
    Object(Object),
    Instance(StoredInstance),
}

impl Store {
    /// Up to `limit` matching records, starting at the one with the id `from`.
    pub async fn list(&self, filter: Filter, from: Uuid, limit: usize) -> Result<Page, Error> {
        let InstancePage { instances, next } = self.list_instances(filter, from, limit).await?;
        let records = instances.into_iter().map(|stored| Arc::unwrap_or_clone(stored.record));
        Ok(Page { records: records.collect(), next })
    }

    /// As [`Self::list`], with whole instances.
    pub async fn list_instances(
        &self,
        filter: Filter,
        from: Uuid,
        limit: usize,
    ) -> Result<InstancePage, Error> {
        if filter.address.is_some() || filter.mac.is_some() {
            self.catch_up().await?;
        }
        let owners = {
            let index = self.memory.index.read();
            let by_address = filter.address.map(|ip| index.covering(ip.into()));
            [by_address, filter.mac.map(|mac| index.owner(&Claim::Mac(mac)))]
        };
        let mut range = [Uuid::nil(), Uuid::max()];
        for owner in owners.into_iter().flatten() {
            let Some(id) = owner else { return Ok(InstancePage::default()) };
            range = [range[0].max(id), range[1].min(id)];
        }
        self.scan(move |database| read_page(database, &filter, range, from, limit)).await
    }

    /// As [`Self::export_all`], with only what an [`Exported`] has room for.
    pub async fn export(
        &self,
        mut visit: impl FnMut(Exported) -> bool + Send + 'static,
    ) -> Result<(), Error> {
        self.export_all(move |item| match item {
            Item::Object(object) => (object.downcast::<BootProfile>())
                .is_none_or(|whole| visit(Exported::Profile(whole.profile.clone()))),
            Item::Instance(stored) => {
                visit(Exported::Instance(Arc::unwrap_or_clone(stored.record).into()))
            }
        })
        .await
    }

    /// Hands one consistent snapshot to `visit`, on a thread that may block, until it says stop.
    pub async fn export_all(
        &self,
        mut visit: impl FnMut(Item) -> bool + Send + 'static,
    ) -> Result<(), Error> {
        let read = move |database: &Database| {
            let objects = database.objects()?;
            let mut in_order = KINDS.iter().flat_map(|kind| objects.of_kind(kind.singular));
            let is_wanted = in_order.all(|stored| visit(Item::Object(stored.object.clone())));
            database.each_in_order(|stored| is_wanted && visit(Item::Instance(stored)))
        };
        self.check_reachable()?;
        self.exports.read(|database| database.in_snapshot(read)).await
    }

    /// Whether an export cannot start until another ends.
    pub fn has_waiting_exports(&self) -> bool {
        self.exports.is_contended()
    }
}

fn read_page(
    database: &Database,
    filter: &Filter,
    range: [Uuid; 2],
    from: Uuid,
    limit: usize,
) -> Result<InstancePage, Error> {
    let ids = database.matches(filter, range, from, limit.saturating_add(1))?;
    let (mut instances, mut bytes) = (Vec::new(), 0);
    for (position, id) in ids.into_iter().enumerate() {
        if position == limit || bytes >= MAX_PAGE_BYTES {
            return Ok(InstancePage { instances, next: Some(id) });
        }
        instances.extend(database.stored(id)?.inspect(|stored| bytes += stored.heap_size()));
    }
    Ok(InstancePage { instances, next: None })
}
