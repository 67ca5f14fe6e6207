//! A directory whose listing is written as its entries are added.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::Value;

pub const TEXT: &str = "text/plain; charset=utf-8";
pub const JSON: &str = "application/json; charset=utf-8";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub content_type: &'static str,
    pub body: Bytes,
}

/// Pages by path, without slashes at either end.
#[derive(Debug, Default)]
pub struct Tree {
    pages: BTreeMap<Box<str>, Page>,
    /// A path whose document has a field of the wrong type.
    pub(crate) broken: Option<&'static str>,
}

#[derive(Default)]
pub(crate) struct Directory {
    listing: Vec<String>,
    pages: BTreeMap<Box<str>, Page>,
}

impl Page {
    pub fn text(body: impl Into<Bytes>) -> Self {
        Self { content_type: TEXT, body: body.into() }
    }

    pub fn json(value: &Value) -> Self {
        Self { content_type: JSON, body: value.to_string().into() }
    }
}

impl Tree {
    /// Slashes at either end of `path` are ignored.
    pub fn get(&self, path: &str) -> Option<&Page> {
        self.pages.get(path.trim_matches('/'))
    }

    /// Whether `path` is missing because the document cannot be read as this dialect needs.
    pub fn is_broken_at(&self, path: &str) -> bool {
        self.broken.is_some_and(|broken| path.trim_start_matches('/').starts_with(broken))
    }

    /// Every page that is not a listing, in order of path.
    pub fn leaves(&self) -> impl Iterator<Item = (&str, &Page)> {
        let is_listing = |path: &str| {
            let below: Box<str> = format!("{path}/").into();
            path.is_empty()
                || self
                    .pages
                    .range(below.clone()..)
                    .next()
                    .is_some_and(|(next, _)| next.starts_with(&*below))
        };
        self.pages
            .iter()
            .map(|(path, page)| (&**path, page))
            .filter(move |(path, _)| !is_listing(path))
    }

    /// About how many bytes this holds.
    pub fn heap_size(&self) -> usize {
        const PER_PAGE: usize = 128;
        self.pages.iter().map(|(path, page)| PER_PAGE + path.len() + page.body.len()).sum()
    }
}

impl From<Page> for Tree {
    fn from(page: Page) -> Self {
        Self { pages: [("".into(), page)].into(), broken: None }
    }
}

/// Whether every crawler asks for `name` as it is listed, and takes it for a plain entry.
pub(crate) fn is_listable(name: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.:@+,".contains(c);
    name.len() <= 255 && name.chars().all(is_plain) && !name.trim_matches('.').is_empty()
}

impl Directory {
    /// A name that is taken, or not [listable](is_listable), is left out.
    pub fn page(mut self, name: &str, page: Option<Page>) -> Self {
        if let Some(page) = page.filter(|_| self.has_room_for(name)) {
            self.listing.push(name.to_owned());
            self.pages.insert(name.into(), page);
        }
        self
    }

    pub fn text(self, name: &str, text: impl Into<String>) -> Self {
        self.maybe(name, Some(text))
    }

    /// A final line break would make cloud-init take the value for a list.
    pub fn maybe(self, name: &str, text: Option<impl Into<String>>) -> Self {
        let trimmed = |text: String| text.trim_end_matches(['\r', '\n']).to_owned();
        self.page(name, text.map(|text| Page::text(trimmed(text.into()))))
    }

    /// One item to a line, unless there are none.
    pub fn lines<T: ToString>(self, name: &str, items: impl IntoIterator<Item = T>) -> Self {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        self.maybe(name, (!items.is_empty()).then(|| items.join("\n")))
    }

    /// An empty directory is left out.
    pub fn directory(self, name: &str, child: Self) -> Self {
        self.labelled(name, format!("{name}/"), child)
    }

    /// A directory that the listing shows as `label`.
    pub fn labelled(mut self, name: &str, label: String, child: Self) -> Self {
        if !child.listing.is_empty() && self.has_room_for(name) {
            self.listing.push(label);
            for (path, page) in child.finish().pages {
                self.pages.insert(format!("{name}/{path}").trim_end_matches('/').into(), page);
            }
        }
        self
    }

    /// A page that answers, though no listing shows it.
    pub fn unlisted(mut self, path: &str, page: Page) -> Self {
        self.pages.entry(path.into()).or_insert(page);
        self
    }

    pub fn finish(mut self) -> Tree {
        self.pages.insert("".into(), Page::text(self.listing.join("\n")));
        Tree { pages: self.pages, broken: None }
    }

    fn has_room_for(&self, name: &str) -> bool {
        is_listable(name) && !self.pages.contains_key(name)
    }
}
