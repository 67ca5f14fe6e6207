//! What many machines share.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value, json};
use utoipa::{PartialSchema, ToSchema};

use crate::{
    BootProfile, Column, DocumentTemplate, FieldError, JsonText, Limits, Reference, Resource,
    fields, json::scalar_text, resource::from_value,
};

/// Gives its values to each machine that it matches, or that lists it.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Group {
    #[serde(deserialize_with = "fields::required_name")]
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 253)]
    pub name: String,
    /// `{}` matches every machine. Left out, only those that list the group are in it.
    #[serde(rename = "match", default, skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub selector: Option<Selector>,
    /// Merged as a JSON merge patch (RFC 7396).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Map<String, Value>>,
    #[serde(default, skip_serializing_if = "Option::is_none", with = "fields::as_text")]
    #[schema(value_type = Option<String>)]
    userdata: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none", with = "fields::as_base64")]
    #[schema(value_type = Option<String>)]
    userdata_base64: Option<Bytes>,
    /// In place of `userdata`: Jinja, which is rendered for each machine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub userdata_template: Option<DocumentTemplate>,
    #[serde(default, skip_serializing_if = "Option::is_none", with = "fields::as_text")]
    #[schema(value_type = Option<String>)]
    vendordata: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none", with = "fields::as_base64")]
    #[schema(value_type = Option<String>)]
    vendordata_base64: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub vendordata_template: Option<DocumentTemplate>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub boot: Option<GroupBoot>,
}

/// Conditions that a machine must all meet. None may be null or empty, since a variable that was
/// not set would then match everyone.
#[derive(PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Selector {
    /// Its own `metadata.tags` must hold each of these.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "tags")]
    pub tags: Vec<String>,
    /// A pattern for its name, with `*`, `?` and `[a-c]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "pattern", serialize_with = "pattern_text")]
    #[schema(value_type = String, required = false)]
    name: Option<glob::Pattern>,
}

/// What a group's members boot. Whether a `once` is spent is each member's own state.
#[derive(PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct GroupBoot {
    #[serde(deserialize_with = "fields::required_name")]
    pub profile: String,
    #[serde(default, deserialize_with = "fields::any_flag")]
    pub once: bool,
}

fn tags<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    fields::with(deserializer, |field, value| match value {
        Value::Array(tags) if !tags.is_empty() => {
            tags.iter().map(|tag| fields::line(field, tag)).collect()
        }
        Value::Null | Value::Array(_) => {
            Err(FieldError::new(field, "name a tag; to match everyone, write `match: {}`"))
        }
        one => Ok(vec![fields::line(field, one)?]),
    })
}

fn pattern<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<glob::Pattern>, D::Error> {
    fields::with(deserializer, |field, value| {
        let pattern = glob::Pattern::new(&fields::line(field, value)?);
        pattern.map(Some).map_err(|error| FieldError::new(field, error.msg))
    })
}

fn pattern_text<S: Serializer>(pattern: &Option<glob::Pattern>, out: S) -> Result<S::Ok, S::Error> {
    pattern.as_ref().map(glob::Pattern::as_str).serialize(out)
}

impl Selector {
    /// `tags` is called only if it is needed.
    pub fn matches<'a>(&self, name: Option<&str>, tags: impl Fn() -> &'a [String]) -> bool {
        let has_name = |pattern: &glob::Pattern| name.is_some_and(|name| pattern.matches(name));
        self.name.as_ref().is_none_or(has_name) && self.tags.iter().all(|tag| tags().contains(tag))
    }
}

impl Group {
    pub fn userdata(&self) -> Option<&Bytes> {
        self.userdata.as_ref().or(self.userdata_base64.as_ref())
    }

    pub fn vendordata(&self) -> Option<&Bytes> {
        self.vendordata.as_ref().or(self.vendordata_base64.as_ref())
    }
}

/// `plain` and `encoded` are the two spellings of its bytes.
fn check_document(
    key: &str,
    [plain, encoded]: [&Option<Bytes>; 2],
    template: Option<&DocumentTemplate>,
    limits: &Limits,
) -> Result<(), FieldError> {
    let template_key = format!("{key}_template");
    match (plain, encoded, template) {
        (None, None, None) => Ok(()),
        (Some(bytes), None, None) | (None, Some(bytes), None) => limits.check_size(key, bytes),
        (None, None, Some(template)) => template.check_as_userdata(&template_key, limits),
        _ => {
            let problem = format!("give only one of `{key}`, `{key}_base64` and `{template_key}`");
            Err(FieldError::new(key, problem))
        }
    }
}

impl Resource for Group {
    const SINGULAR: &'static str = "group";
    const PLURAL: &'static str = "groups";
    const KEYS: &'static [&'static str] = &[
        "name",
        "match",
        "boot",
        "metadata",
        "userdata",
        "userdata_base64",
        "userdata_template",
        "vendordata",
        "vendordata_base64",
        "vendordata_template",
    ];
    const DOCUMENTS: &'static [&'static str] =
        &["userdata", "userdata_template", "vendordata", "vendordata_template"];
    const COLUMNS: &'static [Column] = &[
        ("MATCH", |group| group.get("match").map(Value::to_string)),
        ("BOOT", |group| {
            let when = if group["boot"]["once"] == true { "once" } else { "always" };
            Some(format!("{} ({when})", scalar_text(&group["boot"]["profile"])?))
        }),
        ("GIVES", |group| {
            let keys = group.as_object()?.keys().filter(|key| key.contains("data"));
            Some(keys.cloned().collect::<Vec<_>>().join(","))
        }),
    ];

    fn parse(value: &Value) -> Result<Self, FieldError> {
        // serde would read a struct from a list, and so `match: []` as everyone.
        if let Some(key) = ["match", "boot"].into_iter().find(|key| value[key].is_array()) {
            return Err(fields::expected(key, "a mapping", &value[key]));
        }
        from_value(value)
    }

    fn validate(&self, limits: &Limits) -> Result<(), FieldError> {
        if let Some(metadata) = &self.metadata {
            JsonText::checked("metadata", &metadata.clone().into(), limits)?;
        }
        let userdata = [&self.userdata, &self.userdata_base64];
        check_document("userdata", userdata, self.userdata_template.as_ref(), limits)?;
        let vendordata = [&self.vendordata, &self.vendordata_base64];
        check_document("vendordata", vendordata, self.vendordata_template.as_ref(), limits)
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn references(&self) -> Vec<Reference> {
        let profile =
            |boot: &GroupBoot| Reference::to::<BootProfile>("boot.profile", &boot.profile);
        self.boot.iter().map(profile).collect()
    }

    fn schema() -> Value {
        json!(<Self as PartialSchema>::schema())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Object, ResourceKind};

    fn read(mut group: Value) -> Result<Object, FieldError> {
        group.as_object_mut().unwrap().entry("name").or_insert(7.into());
        ResourceKind::named("group").unwrap().read(&group, &Limits::default())
    }

    #[test]
    fn each_fault_names_its_field() {
        for (group, message) in [
            (json!({"name": "a/b"}), "name: \"a/b\" must start"),
            (json!({"mach": {}}), "mach: unknown key; did you mean `match`?"),
            (json!({"match": {"tag": "a"}}), "match.tag: unknown key; did you mean `tags`?"),
            (json!({"match": {"tags": []}}), "match.tags: name a tag"),
            (json!({"match": {"name": null}}), "match.name: expected text"),
            (json!({"match": {"name": "web-["}}), "match.name: invalid range pattern"),
            (json!({"match": "secret"}), "match: expected a mapping"),
            (json!({"match": []}), "match: expected a mapping"),
            (json!({"metadata": ["secret"]}), "metadata: expected a mapping"),
            (json!({"boot": {"once": true}}), "boot.profile: missing"),
            (json!({"boot": {"profile": "p", "spent": true}}), "boot.spent: unknown key"),
            (json!({"userdata": {"a": 1}}), "userdata: expected text (in YAML, start it with `|`)"),
            (json!({"userdata": "", "userdata_template": ""}), "userdata: give only one"),
            (json!({"vendordata_base64": "*"}), "vendordata_base64: not valid base64"),
            (json!({"userdata_template": "\n{{ x }}"}), "userdata_template: line 2: `x` is not"),
            (json!({"userdata_template": "{{ image.version }}"}), "userdata_template: only a"),
        ] {
            let error = read(group).unwrap_err().to_string();
            assert!(error.starts_with(message) && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn what_people_type_is_stored_in_one_form() {
        let typed = json!({"match": {"tags": "web"}, "boot": {"profile": 1, "once": "yes"},
                           "userdata": null, "vendordata_base64": "/w==", "status": {}});
        let stored = json!({"name": "7", "match": {"tags": ["web"]}, "vendordata_base64": "/w==",
                            "boot": {"profile": "1", "once": true}});
        assert_eq!(read(typed).unwrap().body(), &stored);
    }

    #[test]
    fn a_later_releases_condition_matches_nobody() {
        let stored = json!({"match": {"hardware": {}}, "userdata": "secret", "pool": "lab"});
        let group = Group::from_any_release("a", &stored).unwrap();
        assert!(group.selector.is_none() && group.userdata().is_none());
        let group = Group::from_any_release("a", &json!({"userdata": "", "pool": "lab"})).unwrap();
        assert!(group.userdata().is_some());
    }
}
