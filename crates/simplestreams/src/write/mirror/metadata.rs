//! Works out a mirror's new metadata: it lists what the mirror will hold, and nothing else.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{Options, merge::merge};
use crate::{
    Document, Error, Format, Item, MetadataFile, Node, Result, Source, TreePath,
    read::fetch::if_present,
    write::edit::{Edit, describe},
};

/// The source's metadata files, each before any index that lists it.
pub(super) async fn read_source(
    source: &Source,
    start: Option<&TreePath>,
) -> Result<Vec<Arc<MetadataFile>>> {
    let tree = source.open(start).await?;
    // Most clients know only `index`, so a mirror needs it even where `index2` says more.
    let mut trees = vec![tree.clone()];
    if start.is_none() && tree.start.path.unsigned() == TreePath::index2() {
        let index = if tree.is_signed() { TreePath::index().signed() } else { TreePath::index() };
        trees.extend(if_present(source.open(Some(&index)).await)?);
    }
    let mut files = Vec::<(Format, Arc<MetadataFile>)>::new();
    for tree in trees {
        let known: BTreeSet<_> = files.iter().map(|(_, file)| file.path.unsigned()).collect();
        let is_new = |entry: &crate::Entry| {
            entry.file().is_some_and(|(p, _)| !known.contains(&p.unsigned()))
        };
        let collect =
            |visit: crate::Visit| visit.map(|(file, d)| files.push((d.format(), Arc::clone(file))));
        tree.walk(is_new, collect).await?;
    }
    files.reverse();
    files.sort_by_key(|(format, _)| *format == Format::Index);
    Ok(files.into_iter().map(|(_, file)| file).collect())
}

/// Puts the new metadata into `edit`. Returns the paths of the files that the source offers.
pub(super) fn rewrite(
    edit: &mut Edit,
    files: &[Arc<MetadataFile>],
    options: &Options,
) -> Result<BTreeSet<TreePath>> {
    let mut rewrite = Rewrite {
        has_index2: files.iter().any(|file| file.path.unsigned() == TreePath::index2()),
        edit,
        options,
        mirrored: BTreeMap::new(),
        offered: BTreeSet::new(),
        selected: 0,
        is_verbatim: true,
    };
    for file in files {
        let document = file.parse()?;
        match document.format() {
            Format::Products => rewrite.products(file, &document)?,
            Format::Index => rewrite.index(file, document)?,
        }
    }
    if rewrite.selected == 0 && !options.selection.filters.is_empty() {
        let filters: Vec<_> = options.selection.filters.iter().map(ToString::to_string).collect();
        return Err(Error::Refused(format!("no item of the source matches {}", filters.join(" "))));
    }
    rewrite.list_in_main_index(files)?;
    // A signature covers the source's whole list, so it is kept only with the whole list.
    if rewrite.is_verbatim {
        let signed =
            files.iter().filter_map(|file| Some((file.path.unsigned(), file.clearsigned.clone()?)));
        rewrite.edit.clearsigned.extend(signed);
    }
    Ok(rewrite.offered)
}

struct Rewrite<'r> {
    edit: &'r mut Edit,
    options: &'r Options,
    has_index2: bool,
    /// The files written so far, with the product ids of those that differ from the source's.
    mirrored: BTreeMap<TreePath, Option<Vec<String>>>,
    offered: BTreeSet<TreePath>,
    selected: usize,
    is_verbatim: bool,
}

impl Rewrite<'_> {
    fn products(&mut self, file: &MetadataFile, source: &Document) -> Result<()> {
        let path = file.path.unsigned();
        // The same content may have been kept under another name, as when Juju dropped colons.
        let listed =
            source.root.text("content_id").map(|id| self.edit.listed_path(&id)).transpose()?;
        let mut held = match (self.edit.document(&path, Format::Products)?, listed.flatten()) {
            (Some(held), _) => held,
            (None, listed) => {
                self.edit.document_or_new(listed.as_ref().unwrap_or(&path), Format::Products)?
            }
        };
        let was_listed = !held.root.children.is_empty();
        if self.options.download_items {
            // sstream-mirror lists files that its filters left out.
            held.retain(|item| is_on_disk(self.edit, &item));
        }
        let merged = merge(source, &held, &self.options.selection);
        self.offered.extend(source.items().filter_map(|item| item.path()));
        self.selected += merged.selected;
        self.is_verbatim &= merged.is_verbatim;
        if merged.is_verbatim {
            self.edit.put(path.clone(), file.json.clone());
            self.mirrored.insert(path, None);
        } else if was_listed || merged.selected > 0 {
            let ids = merged.products.product_ids().into_iter().map(Into::into).collect();
            self.edit.put(path.clone(), merged.products.to_json());
            self.mirrored.insert(path, Some(ids));
        }
        Ok(())
    }

    fn index(&mut self, file: &MetadataFile, mut index: Document) -> Result<()> {
        let path = file.path.unsigned();
        let is_renamed = index.rename_entries(TreePath::unsigned);
        let own: Vec<_> = index.entries().map(|e| (e.content_id.to_owned(), e.file())).collect();
        let mut is_same = true;
        for (content_id, listed) in own {
            match listed.and_then(|(path, _)| self.mirrored.get(&path)) {
                Some(None) => continue,
                Some(Some(ids)) => index.root.child(&content_id).set("products", ids.clone()),
                None => drop(index.root.children.shift_remove(content_id.as_str())),
            }
            is_same = false;
        }
        let mut places = vec![path.clone()];
        if path == TreePath::index()
            && !self.has_index2
            && self.edit.text(&TreePath::index2())?.is_some()
        {
            places.push(TreePath::index2());
            is_same = false;
        }
        for place in places {
            let (mut merged, held) = (index.clone(), self.edit.index(&place)?);
            if !self.options.selection.prune {
                for (content_id, entry) in held.root.children.clone() {
                    merged.root.children.entry(content_id).or_insert(entry);
                }
            }
            is_same &= merged.root.children.len() == index.root.children.len();
            let text = match self.edit.text(&place)? {
                _ if is_same && !is_renamed => file.json.clone(),
                // Another `updated` alone is no reason to make the mirror's own signature wrong.
                Some(text) if !is_same && has_same_entries(&held, &merged) => text,
                _ => merged.to_json(),
            };
            self.edit.put(place, text);
        }
        self.is_verbatim &= is_same;
        self.mirrored.insert(path, None);
        Ok(())
    }

    /// A mirror of one products file gets an index, so that it is a tree like any other.
    fn list_in_main_index(&mut self, files: &[Arc<MetadataFile>]) -> Result<()> {
        let [file] = files else { return Ok(()) };
        let path = file.path.unsigned();
        if file.parse()?.format() == Format::Index {
            return Ok(());
        }
        let Some(products) = self.edit.document(&path, Format::Products)? else { return Ok(()) };
        let content_id = products.root.text("content_id").unwrap_or_else(|| path.as_str().into());
        let change = |entry: &mut Node| describe(entry, &path, &products);
        self.edit.list(
            &TreePath::index(),
            &content_id,
            &change,
            products.root.text("updated").as_deref(),
        )
    }
}

fn has_same_entries(index: &Document, other: &Document) -> bool {
    let mut with_others = index.clone();
    with_others.root.children = other.root.children.clone();
    with_others.to_json() == index.to_json()
}

fn is_on_disk(edit: &Edit, item: &Item) -> bool {
    item.path().is_none_or(|path| edit.disk.path(&path).is_file())
}
