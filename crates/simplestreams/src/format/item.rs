//! An item with everything that it inherits from its version, product and file.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use serde_json::{Map, Value};

use super::{
    FormatError,
    digest::{Algorithm, Expected},
    node::{Node, scalar},
};
use crate::TreePath;

const ALIASES: &str = "_aliases";
const NAME_KEYS: [&str; 3] = ["product_name", "version_name", "item_name"];

/// `{"crsn": {"e1": {"region": "east"}}}` sets `region` on every level whose `crsn` is `e1`.
#[derive(Clone, Debug, Default)]
pub(super) struct Aliases(BTreeMap<String, BTreeMap<String, Map<String, Value>>>);

impl Aliases {
    pub(super) fn of(root: &Node) -> Result<Self, FormatError> {
        let aliases = root.get(ALIASES).map_err(|_| FormatError::Field {
            owner: ALIASES.into(),
            problem: "expected {KEY: {VALUE: {FIELD: ...}}}".into(),
        })?;
        Ok(Self(aliases.unwrap_or_default()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn adopt(&mut self, other: &Self, root: &mut Node) {
        for (key, values) in &other.0 {
            let own = self.0.entry(key.clone()).or_default();
            for (value, fields) in values {
                own.entry(value.clone()).or_insert_with(|| fields.clone());
            }
        }
        if !other.0.is_empty() {
            root.set(ALIASES, serde_json::json!(self.0));
        }
    }

    /// A value that has no alias stands for nothing more.
    fn expand<'d>(&'d self, node: &'d Node) -> impl Iterator<Item = &'d Map<String, Value>> {
        self.0.iter().filter_map(|(key, values)| values.get(&*node.text(key)?))
    }

    /// An alias overrides an explicit field of the same level.
    fn text<'d>(&'d self, node: &'d Node, key: &str) -> Option<Cow<'d, str>> {
        if self.is_empty() {
            return node.text(key);
        }
        match self.expand(node).find_map(|fields| fields.get(key)) {
            None => node.text(key),
            Some(Value::String(text)) => Some(text.into()),
            Some(other) => scalar(&other.to_string()).map(|text| text.into_owned().into()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Item<'d> {
    /// File, product, version, item.
    pub(super) nodes: [&'d Node<'d>; 4],
    pub(super) names: [&'d str; 3],
    pub(super) aliases: &'d Aliases,
}

impl<'d> Item<'d> {
    pub fn product_name(&self) -> &'d str {
        self.names[0]
    }

    pub fn version_name(&self) -> &'d str {
        self.names[1]
    }

    pub fn name(&self) -> &'d str {
        self.names[2]
    }

    /// Product, version and item name, which together identify an item in its file.
    pub fn names(&self) -> [&'d str; 3] {
        self.names
    }

    /// A scalar field from the deepest level that has it, or one of the three names.
    pub fn get(&self, key: &str) -> Option<Cow<'d, str>> {
        if let Some(level) = NAME_KEYS.iter().position(|name| *name == key) {
            return Some(self.names[level].into());
        }
        self.nodes.iter().rev().find_map(|node| self.aliases.text(node, key))
    }

    /// A missing field reads as empty.
    pub fn text(&self, key: &str) -> Cow<'d, str> {
        self.get(key).unwrap_or_default()
    }

    /// Everything that [`get`](Self::get) can return.
    pub fn fields(&self) -> BTreeMap<&'d str, Cow<'d, str>> {
        let own = self.nodes.iter().flat_map(|node| node.keys());
        let expanded = self.nodes.iter().flat_map(|node| self.aliases.expand(node));
        let keys = own.chain(expanded.flat_map(Map::keys).map(String::as_str)).chain(NAME_KEYS);
        keys.filter_map(|key| Some((key, self.get(key)?))).collect()
    }

    /// Only an item itself can name a file: a `path` is not inherited.
    pub(super) fn path_text(&self) -> Option<Cow<'d, str>> {
        self.aliases.text(self.nodes[3], "path").filter(|path| !path.is_empty())
    }

    /// `None` for an item that is no file, such as a cloud's image id.
    pub fn path(&self) -> Option<TreePath> {
        self.path_text()?.parse().ok()
    }

    /// The size and hashes that the item's file must have. At least one hash is required.
    pub fn expected(&self) -> Result<Expected, FormatError> {
        let fault = |problem: String| FormatError::Field { owner: self.to_string(), problem };
        let size = self.get("size").map(|size| {
            // Tools that know only floating point write 12 as 12.0.
            let whole = size.strip_suffix(".0").unwrap_or(&size).parse();
            whole.map_err(|_| fault(format!("size {size:?} is not a number of bytes")))
        });
        let mut hashes = BTreeMap::new();
        for algorithm in Algorithm::ALL {
            let Some(hash) = self.get(algorithm.key()).filter(|hash| !hash.is_empty()) else {
                continue;
            };
            if !algorithm.could_give(&hash) {
                return Err(fault(format!("{hash:?} is not a {algorithm} hash")));
            }
            hashes.insert(algorithm, hash.to_ascii_lowercase());
        }
        if hashes.is_empty() {
            return Err(fault("has no sha256, sha512 or md5, so it cannot be checked".into()));
        }
        Ok(Expected { size: size.transpose()?, hashes })
    }
}

impl fmt::Display for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.names.join("/").escape_debug())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::Document;

    #[test]
    fn a_size_is_a_whole_number_however_it_is_written() {
        for (size, read) in [
            (json!(12), Some(12)),
            (json!("12"), Some(12)),
            (json!(12.0), Some(12)),
            (json!(-1), None),
        ] {
            let item = json!({"size": size, "md5": "A".repeat(32)});
            let products = json!({"p": {"versions": {"1": {"items": {"i": item}}}}});
            let text = json!({"format": "products:1.0", "products": products}).to_string();
            let expected = Document::parse(&text).unwrap().items().next().unwrap().expected();
            assert_eq!(expected.ok().and_then(|expected| expected.size), read, "{size}");
        }
    }

    #[test]
    fn the_deepest_level_wins_and_aliases_expand() {
        let text = json!({
            "format": "products:1.0", "region": "root", "label": "root",
            "_aliases": {"crsn": {"e1": {"region": "east", "zones": 3}}, "v": {"h": {"virt": "hvm"}}},
            "products": {"p": {"label": "product", "supported": true, "v": "h", "versions": {"1": {
                "label": "caf\u{e9} \"1\"", "ratio": 1.5,
                "items": {
                    "known": {"crsn": "e1", "region": "explicit", "label": null, "tags": ["x"]},
                    "unknown": {"crsn": "w9", "virt": "pv"}}}}}}
        })
        .to_string();
        let document = Document::parse(&text).unwrap();
        let items: Vec<_> = document.items().collect();
        assert_eq!(
            json!(items[0].fields()),
            json!({
                "format": "products:1.0", "region": "east", "zones": "3", "crsn": "e1", "v": "h",
                "virt": "hvm", "label": "caf\u{e9} \"1\"", "supported": "True", "ratio": "1.5",
                "product_name": "p", "version_name": "1", "item_name": "known"
            })
        );
        assert_eq!([items[1].text("region"), items[1].text("virt")], ["root", "pv"]);
    }
}
