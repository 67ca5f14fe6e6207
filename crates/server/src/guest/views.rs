//! Finds or renders the view of its record that a guest asks for.
//!
//! A miss is boxed, since every request pays for the size of these futures.

use std::sync::Arc;

use firstlight_dialects::{
    Dialect, JSON, Page, Settings, Tree,
    gce::{self, Answer, Format},
    nocloud, openstack,
    vendordata::PhoneHome,
};
use firstlight_model::{ByteSize, Kind, Record};
use http::{StatusCode, header};

use super::{
    Call, split_ticket,
    view_cache::{QUICK_SIZE, View, ViewCache},
};
use crate::{
    App,
    reply::{self, Refusal, Reply},
};

/// Talos sends Go's default, and cloud-init sends its own name.
const TALOS_USER_AGENT: &[u8] = b"Go-http-client/";

#[derive(Clone, PartialEq, Eq, Hash)]
enum Which {
    Tree(Dialect),
    /// The metadata with its templated fields.
    Metadata,
    PhoneHome,
    Gce,
    /// The path has single slashes, and none at either end.
    GceAnswer(String, Format),
}

pub(crate) struct Views {
    cache: Arc<ViewCache<Which>>,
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
    pub fn new(size: ByteSize, settings: Settings) -> Self {
        Self { cache: Arc::new(ViewCache::new(size)), settings: Arc::new(settings) }
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.cached_bytes()
    }

    /// Like [`App::document`], but cached.
    pub async fn document(&self, record: Arc<Record>, kind: Kind) -> Result<Option<Page>, Refusal> {
        if kind == Kind::Userdata || self.settings.templates.is_empty() {
            return Ok(document(&record, kind, &self.settings));
        }
        let render = move |record: &Record, settings: &Settings| document(record, kind, settings);
        let page = self.get_or_render(record, Which::Metadata, render).await?;
        Ok(Option::clone(&page))
    }

    /// `path` is what follows `/computeMetadata/v1`.
    pub(super) async fn gce(
        &self,
        record: Arc<Record>,
        path: &str,
        format: Format,
    ) -> Result<Option<Answer>, Refusal> {
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        let path = segments.join("/");
        let which = Which::GceAnswer(path.clone(), format);
        if let Some(answer) = self.cache.get::<Option<Answer>>(&record, which.clone()) {
            return Ok(Option::clone(&answer));
        }
        let render = |record: &Record, _: &Settings| gce::View::of(record);
        let view = self.get_or_render(record.clone(), Which::Gce, render).await?;
        // Otherwise a guest could fill the cache with paths of its own invention.
        if !view.contains(&path) {
            return Ok(None);
        }
        let answer = self.cache.fill(record, which, move |_| view.answer(&path, format)).await?;
        Ok(Option::clone(&answer))
    }

    async fn tree(&self, record: Arc<Record>, dialect: Dialect) -> Result<Arc<Tree>, Refusal> {
        let render = move |record: &Record, settings: &Settings| dialect.render(record, settings);
        self.get_or_render(record, Which::Tree(dialect), render).await
    }

    /// A tree in which only the vendor-data is the record's, and also phones home. The tree is not
    /// cached, since `url` holds a ticket that is made for each request.
    async fn tree_with_phone_home(
        &self,
        record: Arc<Record>,
        dialect: Dialect,
        url: String,
    ) -> Result<Arc<Tree>, Refusal> {
        let phone_home = match self.cache.get(&record, Which::PhoneHome) {
            Some(cached) => cached,
            None => {
                // A small document may be gzip that unpacks to a large one.
                let render = |record: &Record| PhoneHome::of(&record.instance);
                self.cache.fill_off_worker(record, Which::PhoneHome, render).await?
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
        record: Arc<Record>,
        which: Which,
        render: impl FnOnce(&Record, &Settings) -> V + Send + 'static,
    ) -> Result<Arc<V>, Refusal> {
        if let Some(view) = self.cache.get(&record, which.clone()) {
            return Ok(view);
        }
        let settings = self.settings.clone();
        Box::pin(self.cache.fill(record, which, move |record| render(record, &settings))).await
    }
}

impl App {
    /// A whole document, as Hollow serves it.
    pub(crate) fn document(&self, record: &Record, kind: Kind) -> Option<Page> {
        document(record, kind, &self.config.guests.settings)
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

impl Call<'_> {
    /// The page at `path` in a dialect's tree.
    pub(super) async fn page(&self, record: Arc<Record>, dialect: Dialect, path: &str) -> Reply {
        let views = &self.app.views;
        let tree = match self.phone_home_url(&record, path)? {
            Some(url) => Box::pin(views.tree_with_phone_home(record, dialect, url)).await?,
            None => views.tree(record, dialect).await?,
        };
        if dialect == Dialect::NoCloud && path.trim_matches('/') == nocloud::NETWORK_CONFIG {
            return self.network_config(&tree);
        }
        if let Some(page) = tree.get(path) {
            return Ok(reply::page(page.clone()));
        }
        if tree.is_broken_at(path) {
            return Err(Refusal::failed("Invalid metadata for instance"));
        }
        let (_, whole_path) = split_ticket(self.parts.uri.path());
        openstack::fallback(whole_path).map(reply::page).ok_or_else(Refusal::not_found)
    }

    fn network_config(&self, seed: &Tree) -> Reply {
        let user_agent = self.parts.headers.get(header::USER_AGENT);
        let is_talos = user_agent.is_some_and(|name| name.as_bytes().starts_with(TALOS_USER_AGENT));
        let talos_page = if is_talos { seed.get(nocloud::TALOS_NETWORK_CONFIG) } else { None };
        let page = talos_page.or_else(|| seed.get(nocloud::NETWORK_CONFIG));
        let page = page.ok_or_else(Refusal::not_found)?;
        let mut response = reply::page(page.clone());
        // Both cloud-init and Talos retry a 404, and Talos fails on an empty 200 without end.
        if page.body.is_empty() {
            *response.status_mut() = StatusCode::NO_CONTENT;
        }
        Ok(response)
    }
}
