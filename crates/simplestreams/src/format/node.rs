//! One level of a streams file: its fields, and the named levels below it.
//!
//! A node borrows from the file's text and keeps each value as the JSON that it was written in. So
//! reading copies almost nothing, and a rewrite loses no field, known or not.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use indexmap::IndexMap;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, DeserializeSeed, MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

pub type Children<'a> = IndexMap<Cow<'a, str>, Node<'a>, foldhash::fast::RandomState>;

/// The keys that hold the next level, from the outermost in.
pub(super) type Layout = &'static [&'static str];

/// Gets each of the outermost children as soon as it is read, and adds what it wants of it.
pub(super) type Sieve<'s, 'a> = &'s mut dyn FnMut(Cow<'a, str>, Node<'a>, &mut Children<'a>);

#[derive(Clone, Debug, Default)]
pub struct Node<'a> {
    fields: Vec<(Cow<'a, str>, Cow<'a, RawValue>)>,
    /// In the order of the file.
    pub children: Children<'a>,
}

impl<'a> Node<'a> {
    pub(super) fn parse(
        text: &'a str,
        layout: Layout,
        sieve: Option<Sieve<'_, 'a>>,
    ) -> serde_json::Result<Self> {
        let mut deserializer = serde_json::Deserializer::from_str(text);
        let node = NodeSeed(layout, sieve).deserialize(&mut deserializer)?;
        deserializer.end()?;
        Ok(node)
    }

    /// A string, number or boolean field as the text that filters compare.
    pub fn text(&self, key: &str) -> Option<Cow<'_, str>> {
        scalar(self.raw(key)?)
    }

    /// A field of any shape.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> serde_json::Result<Option<T>> {
        self.raw(key).map_or(Ok(None), serde_json::from_str)
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|(key, _)| key.as_ref())
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        let json = serde_json::value::to_raw_value(&value.into()).expect("a Value is valid JSON");
        self.fields.retain(|(name, _)| name != key);
        self.fields.push((key.to_owned().into(), Cow::Owned(json)));
    }

    /// The child of this name, made if there is none.
    pub fn child(&mut self, name: &str) -> &mut Self {
        self.children.entry(name.to_owned().into()).or_default()
    }

    pub fn into_owned(self) -> Node<'static> {
        let owned = |name: Cow<str>| Cow::Owned(name.into_owned());
        let fields = self.fields.into_iter();
        let children = self.children.into_iter();
        Node {
            fields: fields.map(|(key, json)| (owned(key), Cow::Owned(json.into_owned()))).collect(),
            children: children.map(|(name, child)| (owned(name), child.into_owned())).collect(),
        }
    }

    /// Of two fields with one key the last counts, as in Python and Go.
    fn raw(&self, key: &str) -> Option<&str> {
        self.fields.iter().rev().find(|(name, _)| name == key).map(|(_, json)| json.get())
    }
}

/// Spells a JSON scalar as Python's `str` does, since users' filters say `supported=True`.
pub(super) fn scalar(json: &str) -> Option<Cow<'_, str>> {
    match json.as_bytes().first()? {
        b'"' if json.contains('\\') => serde_json::from_str(json).ok().map(Cow::Owned),
        b'"' => json.get(1..json.len() - 1).map(Cow::Borrowed),
        b't' => Some("True".into()),
        b'f' => Some("False".into()),
        b'n' | b'[' | b'{' => None,
        _ if json.contains(['.', 'e', 'E']) => {
            Some(format!("{:?}", json.parse::<f64>().ok()?).into())
        }
        _ => Some(json.into()),
    }
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// Room for the fields of a usual item, so that its list is allocated once.
const USUAL_FIELDS: usize = 6;

struct NodeSeed<'s, 'a>(Layout, Option<Sieve<'s, 'a>>);

impl<'a> DeserializeSeed<'a> for NodeSeed<'_, 'a> {
    type Value = Node<'a>;

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<Node<'a>, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'a> Visitor<'a> for NodeSeed<'_, 'a> {
    type Value = Node<'a>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Node<'a>, M::Error> {
        let mut node = Node { fields: Vec::with_capacity(USUAL_FIELDS), ..Node::default() };
        while let Some(Key(key)) = map.next_key()? {
            match self.0 {
                [level, below @ ..] if *level == key => {
                    node.children = map.next_value_seed(ChildrenSeed(
                        below,
                        self.1.as_mut().map(|sieve| &mut **sieve as Sieve),
                    ))?;
                }
                _ => node.fields.push((key, Cow::Borrowed(map.next_value()?))),
            }
        }
        Ok(node)
    }
}

struct ChildrenSeed<'s, 'a>(Layout, Option<Sieve<'s, 'a>>);

impl<'a> DeserializeSeed<'a> for ChildrenSeed<'_, 'a> {
    type Value = Children<'a>;

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_option(self)
    }
}

impl<'a> Visitor<'a> for ChildrenSeed<'_, 'a> {
    type Value = Children<'a>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    // Go writes an empty map as null.
    fn visit_none<E>(self) -> Result<Self::Value, E> {
        Ok(Children::default())
    }

    fn visit_some<D: Deserializer<'a>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_map(self)
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut children = Children::default();
        while let Some(Key(name)) = map.next_key()? {
            let child = map.next_value_seed(NodeSeed(self.0, None))?;
            match &mut self.1 {
                Some(sieve) => sieve(name, child, &mut children),
                None => drop(children.insert(name, child)),
            }
        }
        Ok(children)
    }
}

/// A part of a node on its way out, with keys sorted so that equal content gives equal text.
pub(super) enum Sorted<'n, 'a> {
    Node(&'n Node<'a>, Layout),
    Children(&'n Children<'a>, Layout),
    Field(&'n RawValue),
}

impl Serialize for Sorted<'_, '_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut members = BTreeMap::<&str, Self>::new();
        match *self {
            Self::Node(node, layout) => {
                members.extend(node.fields.iter().map(|(key, json)| (&**key, Self::Field(json))));
                if let [level, below @ ..] = layout {
                    members.insert(level, Self::Children(&node.children, below));
                }
            }
            Self::Children(children, layout) => {
                members.extend(
                    children.iter().map(|(name, node)| (&**name, Self::Node(node, layout))),
                );
            }
            Self::Field(json) => {
                // Lists and objects are read again only to indent them with the rest.
                let nested = json.get().starts_with(['[', '{']);
                return match nested.then(|| serde_json::from_str::<Value>(json.get())) {
                    Some(Ok(value)) => value.serialize(serializer),
                    _ => json.serialize(serializer),
                };
            }
        }
        members.serialize(serializer)
    }
}
