//! A VM's data, and the parts of it that a path selects.
//!
//! It is held as compact JSON. So the size limit is also what it takes in memory, and most replies
//! are slices of it, however many connections are sending them.

use std::{
    collections::BTreeMap,
    fmt,
    hash::{DefaultHasher, Hasher},
};

use bytes::Bytes;
use firstlight_model::JsonText;
use serde::{
    Deserializer as _,
    de::{IgnoredAny, MapAccess, Visitor},
};
use serde_json::{Value, value::RawValue};

use crate::Fault;

/// Before the first PUT a guest sees `null`, and a PATCH is refused.
#[derive(Clone, Default)]
pub struct Document(Option<JsonText>);

impl Document {
    pub fn new(value: &Value, size_limit: usize) -> Result<Self, Fault> {
        let text = JsonText::new(value);
        if text.bytes().len() > size_limit {
            return Err(Fault::TooLarge);
        }
        Ok(Self(Some(text)))
    }

    /// RFC 7396.
    pub fn patched(&self, patch: &Value, size_limit: usize) -> Result<Self, Fault> {
        let mut value = self.0.as_ref().ok_or(Fault::NotInitialized)?.to_value();
        json_patch::merge(&mut value, patch);
        Self::new(&value, size_limit)
    }

    pub fn size(&self) -> usize {
        self.0.as_ref().map_or(0, |text| text.bytes().len())
    }

    pub fn for_host(&self) -> Bytes {
        Some(self.root().0).filter(|json| json != "null").unwrap_or(Bytes::from_static(b"{}"))
    }

    /// `path` is a JSON Pointer (RFC 6901), but for repeated and trailing slashes.
    pub fn select(&self, path: &str) -> Option<Part> {
        let mut steps = path.split('/').filter(|step| !step.is_empty());
        steps.try_fold(self.root(), |part, step| {
            part.child(&step.replace("~1", "/").replace("~0", "~"))
        })
    }

    fn root(&self) -> Part {
        Part(self.0.as_ref().map_or(Bytes::from_static(b"null"), |text| text.bytes().clone()))
    }
}

/// One JSON value of a document.
pub struct Part(Bytes);

impl Part {
    pub fn json(self) -> Bytes {
        self.0
    }

    /// The IMDS form, which only strings and objects have.
    pub fn text(self) -> Option<Bytes> {
        match &self.0[..] {
            [b'"', plain @ .., b'"'] if !plain.contains(&b'\\') => Some(self.0.slice_ref(plain)),
            [b'"', ..] => serde_json::from_slice::<String>(&self.0).ok().map(Bytes::from),
            [b'{', ..] => {
                let members: BTreeMap<String, &RawValue> = serde_json::from_slice(&self.0).ok()?;
                let lines = members
                    .into_iter()
                    .map(|(key, value)| if value.get().starts_with('{') { key + "/" } else { key });
                Some(lines.collect::<Vec<_>>().join("\n").into())
            }
            _ => None,
        }
    }

    /// Equal for equal values, also after a restart.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        hasher.write(&self.0);
        hasher.finish()
    }

    fn child(&self, name: &str) -> Option<Self> {
        let child = if self.0.starts_with(b"[") {
            let index = name.parse::<usize>().ok().filter(|index| index.to_string() == name)?;
            *serde_json::from_slice::<Vec<&RawValue>>(&self.0).ok()?.get(index)?
        } else {
            serde_json::Deserializer::from_slice(&self.0).deserialize_map(Member(name)).ok()??
        };
        Some(Self(self.0.slice_ref(child.get().as_bytes())))
    }
}

/// Finds one member of an object without building the others.
struct Member<'a>(&'a str);

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(key) = members.next_key::<String>()? {
            if key == self.0 {
                found = Some(members.next_value()?);
            } else {
                members.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn document(value: &Value) -> Document {
        Document::new(value, usize::MAX).unwrap()
    }

    #[test]
    fn a_listing_is_sorted_by_key_and_marks_only_objects() {
        let value = json!({"a": {}, "a-b": [{}], "B": 1, "é": null, "q\"": "", "": true});
        let listing = document(&value).select("/").unwrap().text().unwrap();
        assert_eq!(listing, "\nB\na/\na-b\nq\"\né");
    }

    #[test]
    fn an_index_has_one_spelling() {
        let list = document(&json!(["a", "b"]));
        assert_eq!(list.select("/1").unwrap().json(), r#""b""#);
        for path in ["/01", "/+1", "/-", "/2", "/1/0"] {
            assert!(list.select(path).is_none(), "{path}");
        }
    }

    #[test]
    fn the_limit_is_on_the_compact_result() {
        let full = Document::new(&json!({"a": "b"}), 9).unwrap();
        assert!(matches!(full.patched(&json!({"a": "bc"}), 9), Err(Fault::TooLarge)));
        assert_eq!(full.patched(&json!({"a": null, "c": "d"}), 9).unwrap().size(), 9);
    }

    fn values() -> impl Strategy<Value = Value> {
        let leaves = prop_oneof![
            any::<Option<bool>>().prop_map(|flag| json!(flag)),
            any::<f64>().prop_map(|number| json!(number)),
            "[a\"\\\\\n{\\[é\u{1}]{0,4}".prop_map(Value::String),
        ];
        leaves.prop_recursive(3, 24, 4, |inner| {
            let members = prop::collection::vec(("[a01~/\"]{1,2}", inner.clone()), 0..4);
            prop_oneof![
                prop::collection::vec(inner, 0..4).prop_map(Value::Array),
                members.prop_map(|members| Value::Object(members.into_iter().collect())),
            ]
        })
    }

    fn pointers(value: &Value, prefix: &str, all: &mut Vec<String>) {
        all.push(prefix.to_owned());
        for (key, member) in value.as_object().into_iter().flatten() {
            let step = key.replace('~', "~0").replace('/', "~1");
            pointers(member, &format!("{prefix}/{step}"), all);
        }
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            pointers(item, &format!("{prefix}/{index}"), all);
        }
    }

    proptest! {
        #[test]
        fn selects_what_a_json_pointer_does(value in values(), stray in "/[a01~]{1,2}") {
            let mut all = Vec::new();
            pointers(&value, "", &mut all);
            let document = document(&value);
            for pointer in all.into_iter().flat_map(|pointer| [format!("{pointer}{stray}"), pointer]) {
                let expected = value.pointer(&pointer);
                let json = document.select(&pointer).map(Part::json);
                prop_assert_eq!(json, expected.map(|value| value.to_string().into()));
                if let Some(Value::String(text)) = expected {
                    prop_assert_eq!(document.select(&pointer).unwrap().text().unwrap(), text);
                }
            }
        }
    }
}
