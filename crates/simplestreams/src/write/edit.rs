//! One change to a tree, gathered in memory under the tree's lock and then written in a safe
//! order: files, products, indexes, deletions.
//!
//! An edit works on the unsigned form of each metadata file. Signed forms are made, copied or
//! withdrawn when it is committed, since readers prefer them and must never get a stale one.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use jiff::Timestamp;

use super::{disk::Disk, sign::signed_form};
use crate::{
    Document, Format, Node, Result, Signer, TreePath, error::At, format, openpgp::Cleartext,
};

/// What a command did to a tree.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The metadata files that changed, in the order of writing.
    pub written: Vec<TreePath>,
    /// The tree was signed, the change made its signatures wrong, and no key was given.
    pub signatures_withdrawn: bool,
}

pub(crate) struct Edit {
    pub disk: Disk,
    texts: BTreeMap<TreePath, String>,
    /// Signed files to publish as they are, by their unsigned names.
    pub clearsigned: BTreeMap<TreePath, String>,
    /// Files in the work area, and where each belongs.
    pub staged: Vec<(PathBuf, TreePath)>,
}

impl Edit {
    pub fn new(disk: Disk) -> Self {
        Self { disk, texts: BTreeMap::new(), clearsigned: BTreeMap::new(), staged: Vec::new() }
    }

    /// A metadata file as this edit would leave it.
    pub fn text(&self, path: &TreePath) -> Result<Option<String>> {
        self.texts.get(path).map_or_else(|| self.stored(path), |text| Ok(Some(text.clone())))
    }

    /// A tree that sstream-mirror made may have only the signed form.
    fn stored(&self, path: &TreePath) -> Result<Option<String>> {
        for path in [path.clone(), path.signed()] {
            match self.disk.read(&path)? {
                Some(text) if Cleartext::is_signed(&text) => {
                    return Ok(Some(Cleartext::parse(&text).at(&self.disk.name(&path))?.text));
                }
                Some(text) => return Ok(Some(text)),
                None => {}
            }
        }
        Ok(None)
    }

    pub fn document(&self, path: &TreePath, format: Format) -> Result<Option<Document<'static>>> {
        let Some(text) = self.text(path)? else { return Ok(None) };
        let name = self.disk.name(path);
        let mut document = Document::parse(&text).at(&name)?;
        if document.format() != format {
            let found = document.format().name().into();
            return Err(crate::FormatError::WrongFormat { expected: format.name(), found })
                .at(&name);
        }
        document.rename_entries(TreePath::unsigned);
        Ok(Some(document.into_owned()))
    }

    pub fn document_or_new(&self, path: &TreePath, format: Format) -> Result<Document<'static>> {
        Ok(self.document(path, format)?.unwrap_or_else(|| Document::new(format)))
    }

    pub fn put(&mut self, path: TreePath, text: String) {
        self.texts.insert(path, text);
    }

    /// `index2` starts as a copy of `index`, since it hides that from those who read it.
    pub fn index(&self, path: &TreePath) -> Result<Document<'static>> {
        match self.document(path, Format::Index)? {
            Some(index) => Ok(index),
            None if *path == TreePath::index2() => self.index(&TreePath::index()),
            None => Ok(Document::new(Format::Index)),
        }
    }

    /// Where the indexes say that this content is.
    pub fn listed_path(&self, content_id: &str) -> Result<Option<TreePath>> {
        let index = self.index(&TreePath::index2())?;
        let entry = index.entries().find(|entry| entry.content_id == content_id);
        Ok(entry.and_then(|entry| entry.file()).map(|(path, _)| path))
    }

    /// Changes one entry of an index, and the same entry in `index2` if the tree has one.
    pub fn list(
        &mut self,
        index_path: &TreePath,
        content_id: &str,
        change: &dyn Fn(&mut Node),
        updated: Option<&str>,
    ) -> Result<()> {
        let mut index = self.index(index_path)?;
        change(index.root.child(content_id));
        if let Some(updated) = updated {
            index.root.set("updated", updated);
        }
        self.put(index_path.clone(), index.to_json());
        if *index_path == TreePath::index() && self.text(&TreePath::index2())?.is_some() {
            self.list(&TreePath::index2(), content_id, change, updated)?;
        }
        Ok(())
    }

    /// Opens the products file of some content, wherever it is listed, or starts one at `path`.
    pub fn content(&self, id: &str, datatype: &'static str, path: TreePath) -> Result<Content> {
        let path = self.listed_path(id)?.unwrap_or(path);
        let products = self.document_or_new(&path, Format::Products)?;
        Ok(Content { id: id.into(), datatype, path, products })
    }

    /// Stores a products file and lists it in an index. Content that has not changed keeps its
    /// dates, and so its signatures.
    pub fn put_content(
        &mut self,
        content: &mut Content,
        index: &TreePath,
        now: Timestamp,
    ) -> Result<()> {
        let updated = format::updated(now);
        content.products.root.set("content_id", &*content.id);
        let is_changed = self.stored(&content.path)? != Some(content.products.to_json());
        if is_changed {
            content.products.root.set("updated", &*updated);
        }
        let dates_index = is_changed || self.index(index)?.root.text("updated").is_none();
        self.put(content.path.clone(), content.products.to_json());
        let change = |entry: &mut Node| {
            describe(entry, &content.path, &content.products);
            entry.set("datatype", content.datatype);
        };
        self.list(index, &content.id, &change, dates_index.then_some(updated.as_str()))
    }

    /// Every metadata file that the indexes lead to, each before any index that lists it.
    pub fn reachable(&self) -> Result<Vec<(TreePath, Format)>> {
        let mut found = Vec::new();
        let mut seen = BTreeSet::new();
        let mut roots = vec![TreePath::index(), TreePath::index2()];
        // A mirror can start at an index of any name.
        roots.extend(
            self.texts.iter().filter(|(_, text)| is_index(text)).map(|(path, _)| path.clone()),
        );
        for root in roots {
            self.descend(root, &mut seen, &mut found)?;
        }
        Ok(found)
    }

    fn descend(
        &self,
        path: TreePath,
        seen: &mut BTreeSet<TreePath>,
        found: &mut Vec<(TreePath, Format)>,
    ) -> Result<()> {
        if !seen.insert(path.clone()) {
            return Ok(());
        }
        let Some(index) = self.document(&path, Format::Index)? else { return Ok(()) };
        for (listed, format) in index.entries().filter_map(|entry| entry.file()) {
            if format == Format::Index {
                self.descend(listed, seen, found)?;
            } else if seen.insert(listed.clone()) {
                found.push((listed, format));
            }
        }
        found.push((path, Format::Index));
        Ok(())
    }

    /// Nothing is written until everything that could be refused has been read and signed.
    pub fn commit(&self, signer: Option<&Signer>, now: Timestamp) -> Result<Outcome> {
        let mut outputs = self.outputs()?;
        let is_changed = outputs.iter().any(|output| output.is_changed);
        for output in &mut outputs {
            output.signed = match signer {
                Some(signer) => {
                    Some(signed_form(&output.text, signer, now, &self.disk.name(&output.path))?)
                }
                None => self.clearsigned.get(&output.path).cloned(),
            };
        }

        for (staged, path) in &self.staged {
            self.disk.install(staged, path)?;
        }
        let mut outcome = Outcome::default();
        for output in outputs.iter().rev() {
            // A signed index would lead to signed files that are gone or out of date.
            let is_stale = output.is_changed || (output.is_index && is_changed);
            if is_stale && output.signed.is_none() {
                outcome.signatures_withdrawn |= self.disk.remove(&output.path.signed())?;
            }
            if let (true, Ok(detached)) =
                (output.is_changed, format!("{}.gpg", output.path).parse())
            {
                self.disk.remove(&detached)?;
            }
        }
        for Output { path, text, signed, .. } in outputs {
            // Signed form first: after a crash between the two, the next edit still sees a change.
            for (path, text) in
                signed.map(|text| (path.signed(), text)).into_iter().chain([(path, text)])
            {
                if !self.disk.holds(&path, &text) {
                    self.disk.write(&path, &text)?;
                    outcome.written.push(path);
                }
            }
        }
        Ok(outcome)
    }

    fn outputs(&self) -> Result<Vec<Output>> {
        let reachable = self.reachable()?;
        let mut unlisted: BTreeSet<_> = self.texts.keys().cloned().collect();
        unlisted.extend(crate::juju::mirrors::paths());
        unlisted.retain(|path| reachable.iter().all(|(listed, _)| listed != path));
        let unlisted = unlisted.into_iter().map(|path| (path, Format::Products));

        let mut outputs = Vec::new();
        for (path, format) in unlisted.chain(reachable) {
            let Some(mut text) = self.text(&path)? else { continue };
            let is_changed =
                self.texts.contains_key(&path) && self.stored(&path)?.as_ref() != Some(&text);
            let is_index = format == Format::Index;
            if is_index {
                let mut index = Document::parse(&text).at(&self.disk.name(&path))?;
                if index.rename_entries(TreePath::unsigned) {
                    text = index.to_json();
                }
            }
            outputs.push(Output { path, text, signed: None, is_index, is_changed });
        }
        Ok(outputs)
    }
}

fn is_index(text: &str) -> bool {
    text.contains(Format::Index.name())
        && Document::parse(text).is_ok_and(|d| d.format() == Format::Index)
}

/// Makes an index entry say what a products file holds.
pub(crate) fn describe(entry: &mut Node, path: &TreePath, products: &Document) {
    entry.set("format", Format::Products.name());
    entry.set("path", path.as_str());
    entry.set("products", products.product_ids());
    for key in ["datatype", "updated"] {
        if let Some(value) = products.root.text(key) {
            entry.set(key, value);
        }
    }
}

/// A products file that a generator is adding to.
pub(crate) struct Content {
    pub id: String,
    datatype: &'static str,
    pub path: TreePath,
    pub products: Document<'static>,
}

struct Output {
    path: TreePath,
    text: String,
    signed: Option<String>,
    is_index: bool,
    is_changed: bool,
}
