//! An instance as the admin API and `export` write it. [`crate::InstanceSpec`] reads this form.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{
    Additions, Address, Boot, DocumentTemplate, Instance, InstanceSpec, JsonText, Mac, Record, Tap,
    install::DiskHints,
};

/// One machine.
#[derive(Serialize, ToSchema)]
#[schema(as = Instance)]
#[serde(deny_unknown_fields)]
pub struct InstanceForm<'a> {
    /// Made up when a named instance is first written without one.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Uuid>,
    /// Unique. Letters, digits, `.`, `_` and `-`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 253)]
    name: Option<&'a str>,
    /// IP addresses, or CIDRs without host bits. Each is taken from any instance that has it.
    #[schema(value_type = Vec<String>, required = false, example = json!(["192.0.2.10"]))]
    addresses: &'a [Address],
    /// Each is taken from any instance that has it.
    #[schema(value_type = Vec<String>, required = false, example = json!(["52:54:00:12:34:56"]))]
    macs: &'a [Mac],
    /// The interface by which a virtual machine is known. It is taken from any instance that has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    tap: Option<&'a Tap>,
    /// Groups that apply in this order, after those that match the machine.
    #[serde(skip_serializing_if = "<[String]>::is_empty")]
    #[schema(value_type = Vec<String>, required = false)]
    groups: &'a [String],
    /// Left out, the machine boots what a group says, or else from its disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    boot: Option<Boot>,
    /// Which disk an install profile writes to, in place of that profile's own hints.
    #[serde(skip_serializing_if = "Option::is_none")]
    disk: Option<&'a DiskHints>,
    /// A profile whose `once` is spent, while `boot` is not that `once`. `export`
    /// writes it, so that the manifest does not reinstall the restored machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length = 253)]
    spent_profile: Option<&'a str>,
    /// Any JSON. Left out, it is `{}`; `null` means that there is no document.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Value, required = false)]
    metadata: Option<Option<&'a JsonText>>,
    /// The metadata as JSON text, in place of `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata_json: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    userdata: Option<&'a str>,
    /// In place of `userdata`, for bytes that are not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    userdata_base64: Option<String>,
    /// In place of `userdata`: Jinja, which is rendered for this machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    userdata_template: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vendordata: Option<&'a str>,
    /// In place of `vendordata`, for bytes that are not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    vendordata_base64: Option<String>,
    /// In place of `vendordata`, likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    vendordata_template: Option<&'a str>,
    /// cloud-init's network config, version 1 or 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    network_config: Option<&'a JsonText>,
    /// OpenStack's `network_data.json`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    network_data: Option<&'a JsonText>,
    /// Refuse this guest's requests unless they carry a session token or a ticket.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    require_token: bool,
    /// Kept by the server. A write ignores it, unless it says `Prefer: handling=strict`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    status: Option<Status>,
}

#[derive(Serialize, ToSchema)]
pub struct Status {
    /// The number in the ETag.
    revision: u64,
    #[schema(value_type = String, format = DateTime)]
    created_at: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    updated_at: Timestamp,
    /// When the guest last called `/phone-home`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    phoned_home_at: Option<Timestamp>,
    /// The profile that the machine would boot now. Null if it has none, or its `once` is spent.
    netboot: Option<String>,
}

impl<'a> From<&'a Instance> for InstanceForm<'a> {
    fn from(instance: &'a Instance) -> Self {
        // `metadata: null` is taken to mean no document, so the document `null` goes as text.
        let is_null = instance.metadata.as_ref().is_some_and(|text| text.bytes() == "null");
        let (userdata, userdata_base64) = text_or_base64(instance.userdata.as_ref());
        let (vendordata, vendordata_base64) = text_or_base64(instance.vendordata.as_ref());
        Self {
            id: Some(instance.id),
            name: instance.name.as_deref(),
            addresses: &instance.addresses,
            macs: &instance.macs,
            tap: instance.tap.as_ref(),
            boot: instance.boot.clone(),
            spent_profile: None,
            groups: &[],
            disk: None,
            userdata_template: None,
            vendordata_template: None,
            metadata: (!is_null).then_some(instance.metadata.as_ref()),
            metadata_json: is_null.then_some("null"),
            userdata,
            userdata_base64,
            vendordata,
            vendordata_base64,
            network_config: instance.network_config.as_ref(),
            network_data: instance.network_data.as_ref(),
            require_token: instance.require_token,
            status: None,
        }
    }
}

impl<'a> InstanceForm<'a> {
    /// With the state that keeps a restored machine from being installed again.
    pub fn for_export(record: &'a Record) -> Self {
        let current = record.instance.boot.as_ref().filter(|it| it.once).map(|it| &it.profile);
        let declared =
            record.declared_boot.as_ref().filter(|it| it.spent && Some(&it.profile) != current);
        Self {
            spent_profile: declared.map(|it| it.profile.as_str()),
            ..Self::from(&record.instance)
        }
    }

    #[must_use]
    pub fn with_additions(self, additions: &'a Additions) -> Self {
        Self {
            groups: &additions.groups,
            disk: additions.disk.as_ref(),
            userdata_template: additions.userdata_template.as_ref().map(DocumentTemplate::text),
            vendordata_template: additions.vendordata_template.as_ref().map(DocumentTemplate::text),
            ..self
        }
    }

    /// For a form that will be edited and written back, where `spent` would outlive its profile.
    #[must_use]
    pub fn without_state(mut self) -> Self {
        self.boot.iter_mut().for_each(|boot| boot.spent = false);
        self
    }
}

impl<'a> From<&'a Record> for InstanceForm<'a> {
    fn from(record: &'a Record) -> Self {
        Self { status: Some(record.into()), ..Self::from(&record.instance).without_state() }
    }
}

impl<'a> From<&'a InstanceSpec> for InstanceForm<'a> {
    fn from(spec: &'a InstanceSpec) -> Self {
        Self {
            id: spec.id,
            spent_profile: spec.spent_profile.as_deref(),
            ..Self::from(&spec.instance)
        }
    }
}

impl From<&Record> for Status {
    fn from(record: &Record) -> Self {
        Self {
            revision: record.revision,
            created_at: record.created_at,
            updated_at: record.updated_at,
            phoned_home_at: record.phoned_home_at,
            netboot: record.netboot_profile().map(str::to_owned),
        }
    }
}

fn text_or_base64(bytes: Option<&Bytes>) -> (Option<&str>, Option<String>) {
    match bytes.map(|bytes| (str::from_utf8(bytes), bytes)) {
        None => (None, None),
        Some((Ok(text), _)) => (Some(text), None),
        Some((Err(_), bytes)) => (None, Some(BASE64_STANDARD.encode(bytes))),
    }
}
