//! Finds a source's index, checks signatures, and follows the index to the products files.

use std::{collections::HashSet, sync::Arc};

use crate::{
    Document, Entry, Error, Fetcher, Filter, Format, Location, Result, TreePath, Trust, error::At,
    format::text, openpgp::Cleartext, read::fetch::if_present,
};

/// A server could make up new indexes for ever. Real trees have one level.
const MAX_INDEX_DEPTH: usize = 8;

#[derive(Clone, Debug)]
pub struct Source {
    pub location: Location,
    pub trust: Trust,
    pub fetcher: Fetcher,
}

/// A metadata file that has passed its source's checks.
#[derive(Debug)]
pub struct MetadataFile {
    pub path: TreePath,
    pub url: String,
    pub json: String,
    /// The file as it came, if it is signed.
    pub clearsigned: Option<String>,
}

impl MetadataFile {
    pub fn parse(&self) -> Result<Document<'_>> {
        Document::parse(&self.json).at(&self.url)
    }
}

impl Source {
    /// Opens the tree at `start`, or else at its index: signed before unsigned, and `index2`
    /// before `index`. Only a file that does not exist moves the search on.
    pub async fn open(&self, start: Option<&TreePath>) -> Result<Tree> {
        if let Some(path) = start {
            return self.open_at(path).await;
        }
        let mut reason = String::new();
        for path in index_paths().iter().filter(|p| p.is_signed() || !self.trust.needs_signature())
        {
            match self.open_at(path).await {
                Err(Error::Absent { reason: why, .. }) => reason = why,
                result => return result,
            }
        }
        Err(self.no_index(reason))
    }

    pub(crate) fn no_index(&self, reason: String) -> Error {
        let wanted = if self.trust.needs_signature() {
            "streams/v1/index.sjson, and must be signed"
        } else {
            "streams/v1/index.sjson or index.json"
        };
        Error::NoIndex { url: self.location.to_string(), wanted, reason }
    }

    async fn open_at(&self, path: &TreePath) -> Result<Tree> {
        let start = self.read(path, path.is_signed() || self.trust.needs_signature()).await?;
        Ok(Tree { source: self.clone(), start: start.into() })
    }

    async fn read(&self, path: &TreePath, must_be_signed: bool) -> Result<MetadataFile> {
        let (path, url) = (path.clone(), self.location.url(path));
        let text = text::decode(self.fetcher.read(&self.location.join(&path)).await?).at(&url)?;
        if Cleartext::is_signed(&text) {
            let message = Cleartext::parse(&text).at(&url)?;
            self.trust.verify(&message, &self.fetcher).await.at(&url)?;
            Ok(MetadataFile { path, url, json: message.text, clearsigned: Some(text) })
        } else if must_be_signed && !matches!(self.trust, Trust::Unchecked) {
            Err(self.trust.unsigned_error()).at(&url)
        } else {
            Ok(MetadataFile { path, url, json: text, clearsigned: None })
        }
    }
}

/// In the order in which they are tried.
pub(crate) fn index_paths() -> [TreePath; 4] {
    [TreePath::index2().signed(), TreePath::index().signed(), TreePath::index2(), TreePath::index()]
}

/// A source whose first file has been read.
#[derive(Clone, Debug)]
pub struct Tree {
    pub source: Source,
    pub start: Arc<MetadataFile>,
}

/// What a walk meets: a file and its content, or the reason why a listed file cannot be had.
pub type Visit<'w> = Result<(&'w Arc<MetadataFile>, &'w Document<'w>)>;

impl Tree {
    pub fn is_signed(&self) -> bool {
        self.start.clearsigned.is_some()
    }

    /// In a signed tree every file must be signed, whatever its name.
    pub async fn read(&self, path: &TreePath) -> Result<MetadataFile> {
        // `juju metadata sign` leaves its index pointing at the unsigned files.
        if self.is_signed()
            && !path.is_signed()
            && let Some(file) = if_present(self.source.read(&path.signed(), true).await)?
        {
            return Ok(file);
        }
        self.source.read(path, self.is_signed()).await
    }

    /// Visits the first file and those that it lists, each once and in the index's order. Products
    /// files are read only if `wanted`. The walk ends at the first error that `visit` returns.
    pub async fn walk(
        &self,
        wanted: impl Fn(&Entry) -> bool,
        visit: impl FnMut(Visit) -> Result<()>,
    ) -> Result<()> {
        self.walk_for(&[], wanted, visit).await
    }

    /// Like [`walk`](Self::walk), with each file read by [`Document::parse_for`].
    pub async fn walk_for(
        &self,
        filters: &[Filter],
        wanted: impl Fn(&Entry) -> bool,
        mut visit: impl FnMut(Visit) -> Result<()>,
    ) -> Result<()> {
        let mut seen = HashSet::new();
        // Each file to read comes with the indexes that led to it.
        let mut pending = vec![(self.start.path.clone(), Vec::<TreePath>::new())];
        while let Some((path, mut chain)) = pending.pop() {
            let name = path.unsigned();
            if chain.contains(&name) || chain.len() > MAX_INDEX_DEPTH {
                let names: Vec<_> = chain.iter().chain([&name]).map(TreePath::as_str).collect();
                let url = self.source.location.url(&path);
                visit(Err(Error::IndexLoop { url, chain: names.join(" lists ") }))?;
                continue;
            }
            if !seen.insert(name.clone()) {
                continue;
            }
            let file = if chain.is_empty() {
                Ok(Arc::clone(&self.start))
            } else {
                self.read(&path).await.map(Arc::new)
            };
            chain.push(name);
            let file = match file {
                Ok(file) => file,
                Err(error) => {
                    visit(Err(error))?;
                    continue;
                }
            };
            match Document::parse_for(&file.json, filters).at(&file.url) {
                Ok(document) => {
                    visit(Ok((&file, &document)))?;
                    let listed: Vec<_> = followed(&document, &wanted).collect();
                    pending.extend(listed.into_iter().rev().map(|path| (path, chain.clone())));
                }
                Err(error) => visit(Err(error))?,
            }
        }
        Ok(())
    }
}

fn followed(index: &Document, wanted: impl Fn(&Entry) -> bool) -> impl Iterator<Item = TreePath> {
    index.entries().filter_map(move |entry| {
        let (path, format) = entry.file()?;
        (format == Format::Index || wanted(&entry)).then_some(path)
    })
}
