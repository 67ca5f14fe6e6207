//! JSON documents, held as the bytes that are served.

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer, ser::Error as _};
use serde_json::{Map, Number, Value, value::RawValue};

use crate::{
    FieldError, Limits,
    canonical::{self, Fault},
};

/// Compact JSON with sorted keys, so that equal documents are equal bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JsonText(Bytes);

impl JsonText {
    pub const EMPTY_OBJECT: Self = Self(Bytes::from_static(b"{}"));

    pub fn new(value: &Value) -> Self {
        Self(value.to_string().into_bytes().into_boxed_slice().into())
    }

    /// Like [`Self::new`], for a value from outside.
    pub fn checked(field: &str, value: &Value, limits: &Limits) -> Result<Self, FieldError> {
        let text = Self::new(value);
        limits.check_depth(field, &text.0, 0)?;
        limits.check_size(field, &text.0)?;
        Ok(text)
    }

    /// Like [`Self::checked`], for a value that is still text.
    pub fn from_raw(field: &str, raw: &RawValue, limits: &Limits) -> Result<Self, FieldError> {
        let text = canonical::rewrite(raw, limits.json_depth).map_err(|fault| match fault {
            Fault::TooDeep => limits.too_deep(field),
            Fault::Escape(error) => FieldError::new(field, format!("bad JSON: {error}")),
        })?;
        limits.check_size(field, text.as_bytes())?;
        Ok(Self(text.into_bytes().into_boxed_slice().into()))
    }

    /// Wraps bytes that [`Self::bytes`] gave earlier.
    pub fn from_stored(bytes: Bytes) -> Self {
        Self(bytes)
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    pub fn to_value(&self) -> Value {
        serde_json::from_slice(&self.0).unwrap_or(Value::Null)
    }

    /// The members of the top-level object that have these names, without building the others.
    pub fn pick<const N: usize>(&self, names: [&str; N]) -> [Value; N] {
        let mut picked = [const { Value::Null }; N];
        self.each_member(&names, |position, value| picked[position] = value);
        picked
    }

    /// Calls `found` with the position of each name that the top-level object has, and its value.
    fn each_member(&self, names: &[impl AsRef<str>], mut found: impl FnMut(usize, Value)) {
        for (at, level) in Tokens::of(&self.0).filter(|(at, _)| self.0[*at] == b'"') {
            let rest = if level == 1 { &self.0[at + 1..] } else { continue };
            for (position, name) in names.iter().enumerate() {
                let after_name = rest.strip_prefix(name.as_ref().as_bytes());
                if let Some(text) = after_name.and_then(|rest| rest.strip_prefix(b"\":")) {
                    let mut reader = serde_json::Deserializer::from_slice(text);
                    found(position, Value::deserialize(&mut reader).unwrap_or_default());
                }
            }
        }
    }
}

/// The layers in order and then `top`, each as a JSON merge patch (RFC 7396). Without layers, `top`
/// is left as it is, nulls and all.
pub fn merged(layers: &[&Map<String, Value>], top: Option<&JsonText>) -> Option<Value> {
    let top = top.map(JsonText::to_value);
    if layers.is_empty() {
        return top;
    }
    let mut document = Value::Object(Map::new());
    for patch in layers.iter().map(|layer| Value::Object((*layer).clone())).chain(top) {
        json_patch::merge(&mut document, &patch);
    }
    Some(document)
}

/// The members of [`merged`] that have these names, without building the others.
pub fn merged_members(
    layers: &[&Map<String, Value>],
    top: Option<&JsonText>,
    names: &[impl AsRef<str>],
) -> Map<String, Value> {
    if top.is_some_and(|top| !top.0.starts_with(b"{")) {
        return Map::new();
    }
    let mut own = Map::new();
    if let Some(top) = top {
        top.each_member(names, |at, value| _ = own.insert(names[at].as_ref().to_owned(), value));
    }
    if layers.is_empty() {
        return own;
    }
    let mut members = Map::new();
    for name in names.iter().map(AsRef::as_ref) {
        let mut value = Value::Null;
        for patch in layers.iter().copied().chain([&own]).filter_map(|layer| layer.get(name)) {
            json_patch::merge(&mut value, patch);
        }
        if !value.is_null() {
            members.insert(name.to_owned(), value);
        }
    }
    members
}

impl Serialize for JsonText {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let raw: &RawValue = serde_json::from_slice(&self.0).map_err(S::Error::custom)?;
        raw.serialize(serializer)
    }
}

/// serde_json hands exact numbers to other formats as private structs; this unwraps them.
pub struct Portable<'a>(pub &'a Value);

impl Serialize for Portable<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Number(number) => serialize_number(number, serializer),
            Value::Array(items) => serializer.collect_seq(items.iter().map(Portable)),
            Value::Object(members) => {
                serializer.collect_map(members.iter().map(|(key, value)| (key, Portable(value))))
            }
            other => other.serialize(serializer),
        }
    }
}

fn serialize_number<S: Serializer>(number: &Number, serializer: S) -> Result<S::Ok, S::Error> {
    match (number.as_i128(), number.as_f64()) {
        (Some(integer), _) => serializer.serialize_i128(integer),
        (None, Some(float)) => serializer.serialize_f64(float),
        (None, None) => Err(S::Error::custom("the number is out of range")),
    }
}

/// The deepest nesting in `text`, measured without parsing it.
pub fn depth(text: &[u8]) -> usize {
    Tokens::of(text).map(|(_, level)| level).max().unwrap_or(0)
}

/// Where each string, list and object starts, and how many lists and objects are open just after.
struct Tokens<'a> {
    text: &'a [u8],
    at: usize,
    level: usize,
}

impl<'a> Tokens<'a> {
    fn of(text: &'a [u8]) -> Self {
        Self { text, at: 0, level: 0 }
    }
}

impl Iterator for Tokens<'_> {
    type Item = (usize, usize);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (start, byte) = (self.at, self.text.get(self.at)?);
            self.at += 1;
            match byte {
                b'"' => self.at += string_length(&self.text[self.at..]).0,
                b'{' | b'[' => self.level += 1,
                b'}' | b']' => {
                    self.level = self.level.saturating_sub(1);
                    continue;
                }
                _ => continue,
            }
            return Some((start, self.level));
        }
    }
}

/// For what follows an opening quote: its length with the closing one, and whether it has escapes.
pub(crate) fn string_length(bytes: &[u8]) -> (usize, bool) {
    let (mut end, mut has_escape) = (0, false);
    while let Some(found) = bytes.get(end..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if bytes[end + found] == b'"' {
            return (end + found + 1, has_escape);
        }
        (end, has_escape) = (end + found + 2, true);
    }
    (bytes.len(), has_escape)
}

/// Finds a member as Go's decoder does, in any letter case. Null counts as absent.
pub fn member_ignoring_case<'a>(object: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    let in_other_case = || object.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
    object.get(name).or_else(|| in_other_case().map(|(_, value)| value)).filter(|v| !v.is_null())
}

/// A string, number or boolean as text.
pub fn scalar_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// The scalars of a list as text. A lone scalar counts as a list of one.
pub fn scalar_list(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().filter_map(scalar_text).collect(),
        other => scalar_text(other).into_iter().collect(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};
    use serde_json::json;

    use super::*;

    fn any_mapping() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![Just(Value::Null), any::<u8>().prop_map(Value::from)];
        let mapping =
            |value: BoxedStrategy<Value>| vec(("[ab]", value), 0..3).prop_map(Value::from_iter);
        mapping(leaf.prop_recursive(2, 8, 2, mapping).boxed())
    }

    proptest! {
        #[test]
        fn merging_some_members_agrees_with_merging_all(layers in vec(any_mapping(), 0..3), top in any_mapping()) {
            let layers: Vec<_> = layers.iter().filter_map(Value::as_object).collect();
            let top = JsonText::new(&top);
            let some = merged_members(&layers, Some(&top), &["a", "b"]);
            prop_assert_eq!(Some(Value::from(some)), merged(&layers, Some(&top)));
        }
    }

    #[test]
    fn canonical_text_sorts_keys_and_keeps_digits() {
        let value = serde_json::from_str(r#"{"z": 20.10, "a": 123456789012345678901234567890}"#);
        let text = JsonText::new(&value.unwrap());
        assert_eq!(text.bytes(), r#"{"a":123456789012345678901234567890,"z":20.10}"#);
    }

    #[test]
    fn depth_ignores_brackets_in_strings() {
        assert_eq!(depth(br#"{"a":"[[\"[[\\","b":[[1],[2]]}"#), 3);
        assert_eq!(depth(b"]]]1"), 0);
    }

    #[test]
    fn pick_gives_null_for_what_is_missing() {
        let text = JsonText::new(&json!({"a": [1], "b": 2}));
        assert_eq!(text.pick(["a", "c"]), [json!([1]), Value::Null]);
        assert_eq!(JsonText::new(&json!(["a", {"a": 1}])).pick(["a"]), [Value::Null]);
        let decoys = json!({"0": "a", "1": "\"a\":1", "a": 2, "a\":3": 4, "ab": 5, "z": {"a": 6}});
        assert_eq!(JsonText::new(&decoys).pick(["a"]), [json!(2)]);
    }
}
