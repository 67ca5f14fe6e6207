//! Finds or renders the view of its record that a guest asks for.
//!
//! A miss is boxed, since every request pays for the size of these futures.

use std::sync::Arc;

use firstlight_dialects::{
    Dialect, JSON, Page, Settings, Tree,
    gce::{self, Answer, Format},
    vendordata::PhoneHome,
};
use firstlight_model::{Kind, Record};

use crate::{
    error::Error,
    machines::Machine,
    view_cache::{QUICK_SIZE, View, ViewCache, Which},
};

pub struct Views {
    cache: Arc<ViewCache>,
    settings: Arc<Settings>,
}

impl View for Tree {
    fn size(&self) -> usize {
        self.heap_size()
    }
}

impl View for gce::View {
    fn size(&self) -> usize {
        self.heap_size()
    }
}

impl View for PhoneHome {
    fn size(&self) -> usize {
        self.heap_size()
    }
}

impl View for Option<Page> {
    fn size(&self) -> usize {
        self.as_ref().map_or(0, |page| page.body.len())
    }
}

impl View for Option<Answer> {
    fn size(&self) -> usize {
        self.as_ref().map_or(0, |answer| answer.page.body.len())
    }
}

impl Views {
    pub(crate) fn new(cache: Arc<ViewCache>, settings: Settings) -> Self {
        Self { cache, settings: Arc::new(settings) }
    }

    pub fn settings(&self) -> &Arc<Settings> {
        &self.settings
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.cached_bytes()
    }

    /// A whole document, as Hollow serves it.
    pub async fn document(&self, machine: Machine, kind: Kind) -> Result<Option<Page>, Error> {
        if kind == Kind::Userdata || self.settings.templates.is_empty() {
            return Ok(self.uncached_document(machine.record(), kind));
        }
        let render = move |record: &Record, settings: &Settings| document(record, kind, settings);
        let page = self.get_or_render(machine, Which::Metadata, render).await?;
        Ok(Option::clone(&page))
    }

    pub fn uncached_document(&self, record: &Record, kind: Kind) -> Option<Page> {
        document(record, kind, &self.settings)
    }

    /// `path` is what follows `/computeMetadata/v1`.
    pub async fn gce(
        &self,
        machine: Machine,
        path: &str,
        format: Format,
    ) -> Result<Option<Answer>, Error> {
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        let path = segments.join("/");
        let slot = machine.slot(Which::GceAnswer(path.clone(), format));
        if let Some(answer) = self.cache.get::<Option<Answer>>(&slot) {
            return Ok(Option::clone(&answer));
        }
        let size = machine.instance().heap_size();
        let render = |record: &Record, _: &Settings| gce::View::of(record);
        let view = self.get_or_render(machine, Which::Gce, render).await?;
        // Otherwise a guest could fill the cache with paths of its own invention.
        if !view.contains(&path) {
            return Ok(None);
        }
        let answer = self.cache.fill(slot, size, move || view.answer(&path, format)).await?;
        Ok(Option::clone(&answer))
    }

    pub async fn tree(&self, machine: Machine, dialect: Dialect) -> Result<Arc<Tree>, Error> {
        let render = move |record: &Record, settings: &Settings| dialect.render(record, settings);
        self.get_or_render(machine, Which::Tree(dialect), render).await
    }

    /// A tree in which only the vendor-data is the machine's, and also phones home. The tree is not
    /// cached, since `url` holds a ticket that is made for each request.
    pub async fn tree_with_phone_home(
        &self,
        machine: Machine,
        dialect: Dialect,
        url: String,
    ) -> Result<Arc<Tree>, Error> {
        let slot = machine.slot(Which::PhoneHome);
        let phone_home = match self.cache.get(&slot) {
            Some(cached) => cached,
            // A small document may be gzip that unpacks to a large one.
            None => {
                self.cache.fill(slot, usize::MAX, move || PhoneHome::of(machine.instance())).await?
            }
        };
        let is_quick = phone_home.heap_size() <= QUICK_SIZE;
        let render = move || {
            let mut record = Record::default();
            record.instance.vendordata = Some(phone_home.vendordata(&url).into());
            Arc::new(dialect.render(&record, &Settings::default()))
        };
        if is_quick { Ok(render()) } else { self.cache.off_worker(render).await }
    }

    async fn get_or_render<V: View>(
        &self,
        machine: Machine,
        which: Which,
        render: impl FnOnce(&Record, &Settings) -> V + Send + 'static,
    ) -> Result<Arc<V>, Error> {
        let slot = machine.slot(which);
        if let Some(view) = self.cache.get(&slot) {
            return Ok(view);
        }
        let (settings, size) = (self.settings.clone(), machine.instance().heap_size());
        Box::pin(self.cache.fill(slot, size, move || render(machine.record(), &settings))).await
    }
}

fn document(record: &Record, kind: Kind, settings: &Settings) -> Option<Page> {
    if kind == Kind::Userdata {
        return record.instance.userdata.clone().map(Page::text);
    }
    let stored = record.instance.metadata.as_ref()?;
    let body = if settings.templates.is_empty() {
        stored.bytes().clone()
    } else {
        settings.templates.applied_to(stored).bytes().clone()
    };
    Some(Page { content_type: JSON, body })
}
