//! Instances as the admin API and `export` write them.

use firstlight_model::{InstanceForm, Objects, Record, StoredInstance};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use crate::{
    attempt::{Attempt, AttemptState},
    host_keys::HostKeys,
    membership::Membership,
};

#[derive(Serialize, ToSchema)]
#[schema(as = Status)]
pub struct StatusForm {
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
    /// Its latest one-time boot.
    #[serde(skip_serializing_if = "Option::is_none")]
    attempt: Option<Attempt>,
    /// The public SSH host keys that it sent when it first phoned home.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    host_keys: Option<HostKeys>,
    /// Every group that it is in, in the order in which they apply.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    groups: Vec<String>,
}

/// What an operator has declared, with some kind of `status` beside it.
#[derive(Serialize)]
pub struct WithStatus<'a, S> {
    #[serde(flatten)]
    declared: InstanceForm<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<S>,
}

impl StatusForm {
    pub fn of(membership: &Membership<'_>) -> Self {
        let record = &membership.stored.record;
        let status = membership.status();
        Self {
            revision: membership.stored.etag,
            created_at: record.created_at,
            updated_at: record.updated_at,
            phoned_home_at: record.phoned_home_at,
            netboot: membership.netboot().map(|boot| boot.profile.to_owned()),
            attempt: status.attempt,
            host_keys: status.host_keys,
            groups: membership.group_names().into_iter().map(str::to_owned).collect(),
        }
    }
}

/// Only what an operator has declared.
pub fn declared(stored: &StoredInstance) -> InstanceForm<'_> {
    InstanceForm::from(stored.instance()).with_additions(stored.additions()).without_state()
}

pub fn instance<'a>(stored: &'a StoredInstance, objects: &Objects) -> WithStatus<'a, StatusForm> {
    with_status(declared(stored), &Membership::new(stored, objects))
}

/// For a form that was made from something other than the stored record.
pub fn with_status<'a>(
    declared: InstanceForm<'a>,
    membership: &Membership<'_>,
) -> WithStatus<'a, StatusForm> {
    WithStatus { declared, status: Some(StatusForm::of(membership)) }
}

/// Writes the instance with the state that keeps a restored machine from being installed again.
pub fn write_for_export(
    out: &mut Vec<u8>,
    stored: &StoredInstance,
    objects: &Objects,
) -> serde_json::Result<()> {
    let membership = Membership::new(stored, objects);
    let status = membership.status();
    let mut record = Record::clone(&stored.record);
    status.set_views(&mut record, membership.once());
    // `spent` alone says that it came up.
    let ending = status.attempt.filter(|it| it.is_spent() && it.state != AttemptState::Up);
    let status = ending.map(|it| json!({"attempt": {"profile": it.profile, "state": it.state}}));
    let declared = InstanceForm::for_export(&record).with_additions(stored.additions());
    serde_json::to_writer(out, &WithStatus { declared, status })
}
