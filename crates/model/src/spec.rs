//! Reads and validates an instance from a manifest or an admin request.

use std::{
    collections::{HashMap, HashSet},
    fmt::Display,
    hash::Hash,
    str::FromStr,
};

use base64::{
    Engine, alphabet,
    engine::{GeneralPurpose, GeneralPurposeConfig},
};
use bytes::Bytes;
use serde_json::{Map, Value, value::RawValue};
use uuid::Uuid;

use crate::{
    Additions, Address, Boot, FieldError, Instance, InstanceForm, JsonText, Key, Limits, Mac,
    STATUS_KEY, Tap,
    fields::{Fields, document, expected, text},
};

/// The keys that an [`InstanceSpec`] holds. [`instance_keys`] has them all.
pub const INSTANCE_FIELDS: [&str; 17] = [
    "id",
    "name",
    "addresses",
    "macs",
    "tap",
    "boot",
    "spent_profile",
    "require_token",
    "metadata",
    "metadata_json",
    "network_config",
    "network_data",
    "userdata",
    "userdata_base64",
    "vendordata",
    "vendordata_base64",
    "status",
];

/// Every key of an instance, in the order in which they are written out.
pub fn instance_keys() -> impl Iterator<Item = &'static str> {
    let declared = INSTANCE_FIELDS.into_iter().filter(|key| *key != STATUS_KEY);
    declared.chain(Additions::KEYS.iter().copied()).chain([STATUS_KEY])
}

/// As [`Resource::DOCUMENTS`](crate::Resource::DOCUMENTS), for an instance.
pub const INSTANCE_DOCUMENTS: &[&str] =
    &["userdata", "userdata_template", "vendordata", "vendordata_template"];

/// Pairs of keys that give the same document.
const ALTERNATIVES: [[&str; 2]; 7] = [
    ["metadata", "metadata_json"],
    ["userdata", "userdata_base64"],
    ["userdata", "userdata_template"],
    ["userdata_base64", "userdata_template"],
    ["vendordata", "vendordata_base64"],
    ["vendordata", "vendordata_template"],
    ["vendordata_base64", "vendordata_template"],
];

/// Of one instance. An error takes far more memory than the list item that causes it.
const MAX_ERRORS: usize = 100;

/// A valid instance whose id may be left to the store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstanceSpec {
    pub id: Option<Uuid>,
    /// Its `id` field means nothing until the store has set it.
    pub instance: Instance,
    /// From an export: see [`InstanceForm::for_export`].
    pub spent_profile: Option<String>,
}

/// All that an operator says of one machine.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeclaredInstance {
    pub spec: InstanceSpec,
    pub additions: Additions,
    /// The `status` that a server printed, if the instance was read from one.
    pub status: Option<Value>,
}

impl DeclaredInstance {
    /// Gives the first error. [`InstanceDraft::read`] gives them all.
    pub fn from_json(value: &Value, limits: &Limits) -> Result<Self, FieldError> {
        let InstanceDraft { instance, errors } = InstanceDraft::read(value, limits);
        errors.into_iter().next().map_or(Ok(instance), Err)
    }

    /// The result of a JSON merge patch (RFC 7396).
    pub fn patched(
        instance: &Instance,
        additions: &Additions,
        patch: &Value,
        limits: &Limits,
    ) -> Result<Self, FieldError> {
        // The merge drops a misspelt key whose value is null, so it must be caught before.
        let changes = Fields::of(patch, &instance_keys().collect::<Vec<_>>())?.0;
        let form = InstanceForm::from(instance).with_additions(additions).without_state();
        let mut form = serde_json::to_value(form).map_err(|error| FieldError::new("", error))?;
        for [one, other] in ALTERNATIVES {
            for (set, replaced) in [(one, other), (other, one)] {
                if let (true, Some(form)) = (changes.contains_key(set), form.as_object_mut()) {
                    form.remove(replaced);
                }
            }
        }
        json_patch::merge(&mut form, patch);
        Self::from_json(&form, limits)
    }

    /// Refuses to drop a key that an [`InstanceSpec`] has no room for.
    fn into_spec(self) -> Result<InstanceSpec, FieldError> {
        if self.additions.is_empty() {
            return Ok(self.spec);
        }
        Err(FieldError::new("", "an instance with groups or templates needs `DeclaredInstance`"))
    }
}

/// An instance as far as it could be read, with what is wrong in the rest.
#[derive(Debug)]
#[non_exhaustive]
pub struct InstanceDraft {
    /// Each field or list item that has an error is left out of it.
    pub instance: DeclaredInstance,
    /// At most a hundred.
    pub errors: Vec<FieldError>,
}

impl InstanceDraft {
    /// Reads every field, whatever is wrong with the others.
    pub fn read(value: &Value, limits: &Limits) -> Self {
        let no_fields = Map::new();
        let fields = Fields(value.as_object().unwrap_or(&no_fields));
        let reader = Reader { fields: &fields, limits };
        let mut errors = Errors::default();
        if !value.is_object() {
            errors.add(expected("", "a mapping", value));
        }
        let unknown = fields.0.keys().filter(|key| !instance_keys().any(|known| known == *key));
        unknown.take(MAX_ERRORS).for_each(|key| errors.add(unknown_key(key)));
        for [plain, encoded] in ALTERNATIVES {
            if fields.get(plain).is_some() && fields.get(encoded).is_some() {
                errors.add(FieldError::new(encoded, format!("give this or `{plain}`, not both")));
            }
        }
        let instance = Instance {
            id: Uuid::nil(),
            name: errors.or_default(fields.name("name")),
            addresses: reader.list::<Address>("addresses", &mut errors),
            macs: reader.list::<Mac>("macs", &mut errors),
            metadata: errors.or_default(reader.metadata()),
            userdata: errors.or_default(reader.bytes("userdata", "userdata_base64")),
            vendordata: errors.or_default(reader.bytes("vendordata", "vendordata_base64")),
            network_config: errors.or_default(reader.mapping_with("network_config", "version")),
            network_data: errors.or_default(reader.mapping_with("network_data", "links")),
            require_token: errors.or_default(fields.flag("require_token")),
            boot: errors.or_default(fields.nested("boot", Boot::from_json)),
            tap: errors.or_default(fields.nested("tap", Tap::from_json)),
        };
        let id = errors.or_default(reader.id());
        let spent_profile = errors.or_default(fields.name("spent_profile"));
        let instance = DeclaredInstance {
            spec: InstanceSpec { id, instance, spent_profile },
            additions: errors.or_default(Additions::read(fields.0, limits)),
            status: fields.get(STATUS_KEY).cloned(),
        };
        Self { instance, errors: errors.0 }
    }
}

fn unknown_key(key: &str) -> FieldError {
    if ["hostname", "ssh_keys", "tags", "plan", "facility", "customdata"].contains(&key) {
        return FieldError::new(key, "unknown key; it belongs inside `metadata`");
    }
    FieldError::unknown_key(key, &instance_keys().collect::<Vec<_>>())
}

#[derive(Default)]
struct Errors(Vec<FieldError>);

impl Errors {
    fn add(&mut self, error: FieldError) {
        if self.0.len() < MAX_ERRORS {
            self.0.push(error);
        }
    }

    fn or_default<T: Default>(&mut self, result: Result<T, FieldError>) -> T {
        result.map_err(|error| self.add(error)).unwrap_or_default()
    }
}

impl InstanceSpec {
    /// Gives the first error. [`InstanceDraft::read`] gives them all.
    pub fn from_json(value: &Value, limits: &Limits) -> Result<Self, FieldError> {
        DeclaredInstance::from_json(value, limits)?.into_spec()
    }

    /// Refuses an oversized document in an instance's text, before a tree is built of it.
    pub fn check_sizes(text: &str, limits: &Limits) -> Result<(), FieldError> {
        if text.len() <= limits.document_size.0 {
            return Ok(());
        }
        let members: HashMap<String, &RawValue> = serde_json::from_str(text).unwrap_or_default();
        for key in ["metadata", "network_config", "network_data"] {
            members.get(key).map(|raw| JsonText::from_raw(key, raw, limits)).transpose()?;
        }
        Ok(())
    }

    /// The result of a JSON merge patch (RFC 7396) on `instance`.
    pub fn patched(
        instance: &Instance,
        patch: &Value,
        limits: &Limits,
    ) -> Result<Self, FieldError> {
        DeclaredInstance::patched(instance, &Additions::default(), patch, limits)?.into_spec()
    }

    pub fn key(&self) -> Option<Key> {
        self.id.map(Key::Id).or_else(|| self.instance.name.clone().map(Key::Name))
    }
}

/// The fields that have limits.
struct Reader<'a> {
    fields: &'a Fields<'a>,
    limits: &'a Limits,
}

impl Reader<'_> {
    fn id(&self) -> Result<Option<Uuid>, FieldError> {
        let parse = |id: String| {
            id.trim().parse().map_err(|_| FieldError::new("id", format!("{id:?} is not a UUID")))
        };
        self.fields.text("id")?.map(parse).transpose()
    }

    fn list<T>(&self, key: &str, errors: &mut Errors) -> Vec<T>
    where
        T: FromStr<Err: Display> + Copy + Eq + Hash,
    {
        let Some(value) = self.fields.get(key) else { return Vec::new() };
        let Some(items) = value.as_array() else {
            errors.add(expected(key, "a list", value));
            return Vec::new();
        };
        let mut list = Vec::with_capacity(items.len());
        for (position, item) in items.iter().enumerate() {
            let field = format!("{key}[{position}]");
            let parsed = text(&field, item).and_then(|text| {
                text.trim().parse::<T>().map_err(|error| FieldError::new(field, error))
            });
            list.extend(errors.or_default(parsed.map(Some)));
        }
        let mut seen = HashSet::new();
        list.retain(|item| seen.insert(*item));
        errors.or_default(self.limits.check_count(key, list.len()).map(|()| list))
    }

    fn metadata(&self) -> Result<Option<JsonText>, FieldError> {
        if let Some(source) = self.fields.text("metadata_json")? {
            let raw = serde_json::from_str(&source)
                .map_err(|error| FieldError::new("metadata_json", format!("bad JSON: {error}")))?;
            return JsonText::from_raw("metadata_json", raw, self.limits).map(Some);
        }
        match self.fields.0.get("metadata") {
            None => Ok(Some(JsonText::EMPTY_OBJECT)),
            Some(Value::Null) => Ok(None),
            Some(value) => JsonText::checked("metadata", value, self.limits).map(Some),
        }
    }

    fn bytes(&self, plain: &str, encoded: &str) -> Result<Option<Bytes>, FieldError> {
        let (key, bytes) = match (self.fields.get(plain), self.fields.text(encoded)?) {
            (Some(value), _) => (plain, document(plain, value)?.into_bytes()),
            (None, Some(text)) => {
                let bytes = decode_base64(&text);
                (encoded, bytes.ok_or_else(|| FieldError::new(encoded, "not valid base64"))?)
            }
            (None, None) => return Ok(None),
        };
        self.limits.check_size(key, &bytes)?;
        Ok(Some(bytes.into()))
    }

    /// A mapping that a guest would refuse without the member `required`.
    fn mapping_with(&self, key: &str, required: &str) -> Result<Option<JsonText>, FieldError> {
        let Some(value) = self.fields.get(key) else { return Ok(None) };
        // Netplan files wrap the same content in `network:`, and cloud-init reads both.
        let content = value.get("network").filter(|_| key == "network_config").unwrap_or(value);
        if content.get(required).is_none() {
            return Err(FieldError::new(key, format!("expected a mapping with `{required}`")));
        }
        JsonText::checked(key, content, self.limits).map(Some)
    }
}

/// Padded standard base64, read as Go reads it: line breaks and spare final bits are ignored.
pub fn decode_base64(text: &str) -> Option<Vec<u8>> {
    const GO: GeneralPurpose = GeneralPurpose::new(
        &alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
    );
    GO.decode(text.replace(['\r', '\n'], "")).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(value: Value) -> Result<Instance, String> {
        let spec = InstanceSpec::from_json(&value, &Limits::default());
        spec.map(|spec| spec.instance).map_err(|error| error.to_string())
    }

    #[test]
    fn each_fault_names_its_field() {
        for (value, message) in [
            (json!({"adresses": []}), "adresses: unknown key; did you mean `addresses`?"),
            (json!({"Name": "a"}), "Name: unknown key; did you mean `name`?"),
            (json!({"hostname": "a"}), "hostname: unknown key; it belongs inside `metadata`"),
            (json!({"id": "7"}), "id: \"7\" is not a UUID"),
            (json!({"name": "a/b"}), "name: \"a/b\" must start"),
            (json!({"name": "0".repeat(32)}), "reads as a UUID"),
            (json!({"addresses": "10.0.0.1"}), "addresses: expected a list, found text"),
            (json!({"addresses": ["10.0.0.1", "x"]}), "addresses[1]: \"x\" is not"),
            (json!({"macs": [true]}), "macs[0]: expected text"),
            (json!({"userdata": {"packages": []}}), "userdata: expected text"),
            (json!({"userdata": "", "userdata_base64": ""}), "not both"),
            (json!({"userdata_base64": "*"}), "userdata_base64: not valid base64"),
            (json!({"network_config": {"ethernets": {}}}), "a mapping with `version`"),
            (json!({"boot": {"once": true}}), "boot.profile: missing"),
            (json!({"tap": {"node": "a", "nam": "t"}}), "tap.nam: unknown key"),
            (json!({"require_token": "maybe"}), "require_token: expected true or false"),
        ] {
            let error = read(value).unwrap_err();
            assert!(error.contains(message), "{error}");
        }
    }

    #[test]
    fn a_flag_may_be_a_word() {
        for (words, meaning) in [(["yes", "On", "TRUE"], true), (["No", "off", "false"], false)] {
            for word in words {
                assert_eq!(read(json!({"require_token": word})).unwrap().require_token, meaning);
            }
        }
    }

    #[test]
    fn the_written_form_reads_back() {
        for metadata in [None, Some(json!(null)), Some(json!("text")), Some(json!({"a": null}))] {
            let instance = Instance {
                name: Some("web".into()),
                addresses: vec!["2001:db8::/64".parse().unwrap()],
                macs: vec![Mac([2, 0, 0, 0, 0, 1])],
                metadata: metadata.as_ref().map(JsonText::new),
                userdata: Some(Bytes::from_static(b"\x1f\x8b\xff")),
                vendordata: Some(Bytes::new()),
                network_config: Some(JsonText::new(&json!({"version": 2}))),
                network_data: Some(JsonText::new(&json!({"links": []}))),
                require_token: true,
                boot: Some(Boot { profile: "p".into(), once: true, spent: true }),
                tap: Some(Tap { node: "n".into(), name: "tap0".into() }),
                ..Instance::default()
            };
            let form = serde_json::to_value(InstanceForm::from(&instance)).unwrap();
            assert_eq!(read(form), Ok(instance));
        }
    }

    #[test]
    fn a_patch_replaces_a_document_in_its_other_spelling() {
        let old = read(json!({"userdata_base64": "/w==", "metadata": {"a": 1, "b": 2}})).unwrap();
        let patch = json!({"userdata": "new", "metadata": {"a": null}});
        let new = InstanceSpec::patched(&old, &patch, &Limits::default()).unwrap().instance;
        assert_eq!(new.userdata.unwrap(), "new");
        assert_eq!(new.metadata.unwrap().to_value(), json!({"b": 2}));
        assert!(InstanceSpec::patched(&old, &json!({"userdat": null}), &Limits::WIDEST).is_err());
    }
}
