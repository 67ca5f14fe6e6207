//! A whole `index:1.0` or `products:1.0` file.

use std::borrow::Cow;

use serde::Serialize;
use serde_json::ser::{PrettyFormatter, Serializer};

use super::{
    FormatError,
    index::Entry,
    item::{Aliases, Item},
    node::{Children, Layout, Node, Sorted},
};
use crate::{Filter, TreePath};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Index,
    Products,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Index => "index:1.0",
            Self::Products => "products:1.0",
        }
    }

    pub(super) fn of(node: &Node) -> Option<Self> {
        let name = node.text("format")?;
        [Self::Index, Self::Products].into_iter().find(|format| format.name() == name)
    }

    fn layout(self) -> Layout {
        match self {
            Self::Index => &["index"],
            Self::Products => &["products", "versions", "items"],
        }
    }
}

#[derive(Clone, Debug)]
pub struct Document<'a> {
    format: Format,
    /// The children are an index's entries, or products, which hold versions, which hold items.
    pub root: Node<'a>,
    aliases: Aliases,
}

impl<'a> Document<'a> {
    pub fn new(format: Format) -> Self {
        let mut root = Node::default();
        root.set("format", format.name());
        Self { format, root, aliases: Aliases::default() }
    }

    /// Reads either format, and checks that every path in it stays inside the tree.
    pub fn parse(text: &'a str) -> Result<Self, FormatError> {
        // The format may be the last field. Only products files are large, so they get one pass.
        Self::finish(text, Node::parse(text, Format::Products.layout(), None)?)
    }

    /// Like [`parse`](Self::parse), but may leave out items that fail a filter. They go as each
    /// product is read, so a narrow query takes little more memory than its text.
    pub fn parse_for(text: &'a str, filters: &[Filter]) -> Result<Self, FormatError> {
        if filters.is_empty() {
            return Self::parse(text);
        }
        // The file's own fields may come last, so here a key that is missing decides nothing.
        let may_match = |item: Item| {
            filters.iter().all(|filter| filter.verdict(&item) != Some(false))
                || item.path_text().is_some_and(|path| TreePath::check(&path).is_err())
        };
        let mut one =
            Self { format: Format::Products, root: Node::default(), aliases: Aliases::default() };
        let mut sieve = |id: Cow<'a, str>, product, products: &mut Children<'a>| {
            one.root.children.insert(id.clone(), product);
            one.retain(may_match);
            products.insert(id, one.root.children.pop().unwrap_or_default().1);
        };
        let document =
            Self::finish(text, Node::parse(text, Format::Products.layout(), Some(&mut sieve))?)?;
        // An alias can change any field, and so any verdict.
        if document.aliases.is_empty() { Ok(document) } else { Self::parse(text) }
    }

    /// `root` is `text` read as a products file.
    fn finish(text: &'a str, mut root: Node<'a>) -> Result<Self, FormatError> {
        let format = Format::of(&root).ok_or_else(|| FormatError::WrongFormat {
            expected: "index:1.0 or products:1.0",
            found: root.text("format").map_or("none".into(), |name| format!("{name:?}")),
        })?;
        if format == Format::Index {
            root = Node::parse(text, format.layout(), None)?;
        }
        let document = Self { format, aliases: Aliases::of(&root)?, root };
        document.entries().try_for_each(|entry| entry.path().map(drop))?;
        for path in document.items().filter_map(|item| item.path_text()) {
            TreePath::check(&path)?;
        }
        Ok(document)
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Empty unless this is an index.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let entries = self.root.children.iter().filter(|_| self.format == Format::Index);
        entries.map(|(content_id, node)| Entry { content_id, node })
    }

    /// In the order of the file. Empty unless this is a products file.
    pub fn items(&self) -> impl Iterator<Item = Item<'_>> {
        self.root.children.iter().flat_map(move |(id, product)| {
            let versions = product.children.iter();
            versions.flat_map(move |(name, version)| self.items_of((id, product), (name, version)))
        })
    }

    /// The items that pass every filter, from each product's newest `max` versions that have any.
    /// Versions come newest first, and the bytewise greatest name is the newest.
    pub fn select(&self, filters: &[Filter], max: Option<usize>) -> Vec<Item<'_>> {
        let mut selected = Vec::new();
        for (id, product) in &self.root.children {
            let mut versions: Vec<_> = product.children.iter().collect();
            versions.sort_unstable_by(|a, b| b.0.cmp(a.0));
            let mut room = max.unwrap_or(usize::MAX);
            for (name, version) in versions {
                if room == 0 {
                    break;
                }
                let before = selected.len();
                let items = self.items_of((id, product), (name, version));
                selected.extend(items.filter(|item| filters.iter().all(|f| f.matches(item))));
                room -= usize::from(selected.len() > before);
            }
        }
        selected
    }

    fn items_of<'d>(
        &'d self,
        product: (&'d str, &'d Node<'d>),
        version: (&'d str, &'d Node<'d>),
    ) -> impl Iterator<Item = Item<'d>> {
        version.1.children.iter().map(move |(name, item)| Item {
            nodes: [&self.root, product.1, version.1, item],
            names: [product.0, version.0, name],
            aliases: &self.aliases,
        })
    }

    /// Keeps the items that pass, and the versions and products that still have one.
    pub fn retain(&mut self, keep: impl FnMut(Item) -> bool) {
        let mut verdicts = self.items().map(keep).collect::<Vec<_>>().into_iter();
        self.root.children.retain(|_, product| {
            product.children.retain(|_, version| {
                version.children.retain(|_, _| verdicts.next() == Some(true));
                !version.children.is_empty()
            });
            !product.children.is_empty()
        });
    }

    /// Takes over the `_aliases` of `other` that this file lacks, for items that come from there.
    pub(crate) fn adopt_aliases(&mut self, other: &Document) {
        self.aliases.adopt(&other.aliases, &mut self.root);
    }

    /// Renames the files that an index lists. Returns whether any name changed.
    pub(crate) fn rename_entries(&mut self, rename: fn(&TreePath) -> TreePath) -> bool {
        let renamed: Vec<_> = self
            .entries()
            .filter_map(|entry| Some((entry.content_id.to_owned(), entry.file()?.0)))
            .filter(|(_, path)| rename(path) != *path)
            .collect();
        for (content_id, path) in &renamed {
            self.root.child(content_id).set("path", rename(path).as_str());
        }
        !renamed.is_empty()
    }

    pub fn product_ids(&self) -> Vec<&str> {
        let mut ids: Vec<&str> = self.root.children.keys().map(AsRef::as_ref).collect();
        ids.sort_unstable();
        ids
    }

    pub fn into_owned(self) -> Document<'static> {
        Document { format: self.format, root: self.root.into_owned(), aliases: self.aliases }
    }

    pub fn to_json(&self) -> String {
        to_json(&Sorted::Node(&self.root, self.format.layout()))
    }
}

/// Juju's layout: four spaces of indent, and no final newline.
pub(crate) fn to_json(value: &impl Serialize) -> String {
    let mut json = Vec::new();
    let formatter = PrettyFormatter::with_indent(b"    ");
    value
        .serialize(&mut Serializer::with_formatter(&mut json, formatter))
        .expect("every key is a string");
    String::from_utf8(json).expect("JSON is UTF-8")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    fn selected(text: &str, filters: &[&str], max: Option<usize>) -> Vec<String> {
        let filters: Vec<Filter> = filters.iter().map(|text| text.parse().unwrap()).collect();
        let [whole, thinned] =
            [Document::parse(text), Document::parse_for(text, &filters)].map(|document| {
                document
                    .unwrap()
                    .select(&filters, max)
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
            });
        assert_eq!(whole, thinned);
        whole
    }

    #[test]
    fn max_counts_matching_versions_in_bytewise_order() {
        let text = r#"{"format": "products:1.0", "products": {"p": {"versions": {
            "1.10": {"items": {"a": {"ftype": "disk"}, "b": {"ftype": "disk"}}},
            "2": {"items": {"a": {"ftype": "iso"}}},
            "1.9": {"items": {"a": {"ftype": "disk"}}}}}, "empty": {"versions": null}}}"#;
        assert_eq!(selected(text, &[], Some(1)), ["p/2/a"]);
        assert_eq!(selected(text, &["ftype=disk"], Some(1)), ["p/1.9/a"]);
        assert_eq!(selected(text, &["ftype=disk"], None), ["p/1.9/a", "p/1.10/a", "p/1.10/b"]);
        assert!(selected(text, &[], Some(0)).is_empty());
    }

    #[test]
    fn each_fault_is_named() {
        let item = |item| json!({"format": "products:1.0", "products": {"p": {"versions": {"1": {"items": {"i": item}}}}}});
        for (text, message) in [
            (r#"{"format": "products:1.0", "products": {"#.into(), "truncated"),
            ("<html>".into(), "bad JSON"),
            ("{}".into(), "found none"),
            (r#"{"format": "products:2.0"}"#.into(), "found \"products:2.0\""),
            (
                r#"{"format": "index:1.0", "index": {"a": 1}}"#.into(),
                "expected an object at line 1",
            ),
            (r#"{"format": "index:1.0", "index": {"a": {"path": "/x"}}}"#.into(), "is absolute"),
            (item(json!({"path": "a/../../x"})).to_string(), "\"a/../../x\" climbs out"),
        ] {
            for filters in [&[][..], &[Filter::equals("item_name", "other")]] {
                let error = Document::parse_for(&text, filters).unwrap_err().to_string();
                assert!(error.contains(message), "{error}");
            }
        }
    }

    fn fields() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            any::<bool>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            ".{0,6}".prop_map(Value::from),
            Just(json!([null, {"nested": 1.50}])),
        ];
        prop::collection::btree_map("x.{0,3}", leaf, 0..4).prop_map(|fields| json!(fields))
    }

    proptest! {
        #[test]
        fn thinning_changes_no_selection(
            levels in prop::array::uniform5(r#"("[kc]": "[ab]", )?"#),
            aliases in r#"(, "_aliases": \{"c": \{"a": \{"k": "b"\}\}\})?"#,
            filter in "k!?=[ab]?",
        ) {
            let [root, product, version, first, second] = levels;
            let items = format!(r#""i": {{{first}"n": 1}}, "j": {{{second}"n": 2}}"#);
            let products = format!(r#""p": {{{product}"versions": {{"1": {{{version}"items": {{{items}}}}}}}}}"#);
            selected(&format!(r#"{{"products": {{{products}}}, {root}"format": "products:1.0"{aliases}}}"#), &[&filter], None);
        }

        #[test]
        fn unknown_fields_survive_a_rewrite(levels in [fields(), fields(), fields(), fields()]) {
            let [mut root, mut product, mut version, item] = levels;
            version["items"] = json!({"i\"": item});
            product["versions"] = json!({"1": version});
            root["products"] = json!({"p": product});
            root["format"] = "products:1.0".into();
            let rewritten = Document::parse(&root.to_string()).unwrap().into_owned().to_json();
            prop_assert_eq!(serde_json::from_str::<Value>(&rewritten).unwrap(), root);
        }

        #[test]
        fn a_cut_file_is_always_refused(cut in 0usize..84) {
            let text = r#"{"format":"products:1.0","products":{"p":{"versions":{"1":{"items":{"i":{"s":1}}}}}}}"#;
            prop_assert!(matches!(Document::parse(&text[..cut]), Err(FormatError::Truncated(_))));
        }
    }
}
