//! Rendered replies, kept for as long as their record is unchanged and there is room.

use std::sync::Arc;

use firstlight_dialects::{Dialect, JSON, Page, Tree};
use firstlight_model::{ByteSize, Kind, Record, Revision};
use jiff::Timestamp;
use quick_cache::{Weighter, sync::Cache};
use uuid::Uuid;

use crate::App;

const TYPICAL_VIEW_SIZE: usize = 4096;

/// A dialect's tree, or without one the metadata with its templated fields.
type Key = (Uuid, Option<Dialect>);
/// With the time too, since a database that fails over may give a revision out twice.
type View = ((Revision, Timestamp), Arc<Tree>);

pub(crate) struct Views(Cache<Key, View, ViewSize>);

#[derive(Clone)]
struct ViewSize;

impl Weighter<Key, View> for ViewSize {
    fn weight(&self, _: &Key, view: &View) -> u64 {
        view.1.heap_size() as u64
    }
}

impl Views {
    pub fn new(size: ByteSize) -> Self {
        Self(Cache::with_weighter((size.0 / TYPICAL_VIEW_SIZE).max(1), size.0 as u64, ViewSize))
    }

    pub fn cached_bytes(&self) -> u64 {
        self.0.weight()
    }

    fn get(
        &self,
        record: &Record,
        dialect: Option<Dialect>,
        render: impl FnOnce() -> Tree,
    ) -> Arc<Tree> {
        let (key, version) = ((record.instance.id, dialect), (record.revision, record.updated_at));
        if let Some((_, tree)) = self.0.get(&key).filter(|view| view.0 == version) {
            return tree;
        }
        let tree = Arc::new(render());
        // A record that was never stored has no revision by which to tell a stale view.
        if record.revision > 0 {
            self.0.insert(key, (version, tree.clone()));
        }
        tree
    }
}

impl App {
    pub(crate) fn tree(&self, record: &Record, dialect: Dialect) -> Arc<Tree> {
        self.views
            .get(record, Some(dialect), || dialect.render(record, &self.config.guests.settings))
    }

    /// A whole document, as Hollow serves it.
    pub(crate) fn document(&self, record: &Record, kind: Kind) -> Option<Page> {
        if kind == Kind::Userdata {
            return record.instance.userdata.clone().map(Page::text);
        }
        let (stored, templates) =
            (record.instance.metadata.as_ref()?, &self.config.guests.settings.templates);
        let page = |body: &bytes::Bytes| Page { content_type: JSON, body: body.clone() };
        if templates.is_empty() {
            return Some(page(stored.bytes()));
        }
        self.views
            .get(record, None, || page(templates.applied_to(stored).bytes()).into())
            .get("")
            .cloned()
    }
}
