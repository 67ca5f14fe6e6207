//! The installer's orders, and its reports.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{DiskHints, DiskIdentity};

/// What the installer is to do in one attempt.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Plan {
    pub attempt: String,
    /// The instance's.
    pub name: String,
    /// It must take range requests.
    pub image_url: String,
    /// `sha256:HEX` or `sha512:HEX`, of the file at `image_url`.
    pub digest: Option<String>,
    #[serde(default)]
    pub disk: DiskHints,
    /// Allows a disk that holds something.
    #[serde(default)]
    pub erase: bool,
    /// The disk that this attempt has begun to write, in an earlier boot. It may write no other.
    pub claimed_disk: Option<DiskIdentity>,
    /// Stands for the machine and `disk`. A claim repeats it, and is refused if it has changed.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schema(required = false)]
    pub target: String,
    /// Puts the UEFI entry first, and not after the entry that booted the installer.
    #[serde(default)]
    pub boots_first: bool,
    /// The files of the `cidata` partition, by name, in base64.
    #[serde(default, with = "base64_files")]
    #[schema(value_type = BTreeMap<String, String>)]
    pub seed: BTreeMap<String, Vec<u8>>,
}

impl Plan {
    pub fn new(attempt: String, name: String, image_url: String) -> Self {
        Self {
            attempt,
            name,
            image_url,
            digest: None,
            disk: DiskHints::default(),
            erase: false,
            claimed_disk: None,
            target: String::new(),
            boots_first: false,
            seed: BTreeMap::new(),
        }
    }
}

/// Leaves out the seed and the image's URL, which hold secrets.
impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan")
            .field("attempt", &self.attempt)
            .field("name", &self.name)
            .field("disk", &self.disk)
            .field("erase", &self.erase)
            .finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ReportState {
    Progress,
    Installed,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Report {
    pub state: ReportState,
    #[serde(default)]
    pub message: String,
    /// A short name, such as `write`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_done: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_total: Option<u64>,
    /// Claims a disk, which the installer has found that it may write, before the first write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskIdentity>,
    /// With a claim: the plan's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// With a claim: the disk holds something, so the permit to erase must still be there.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub erases: bool,
}

impl Report {
    pub fn new(state: ReportState, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            state,
            message,
            step: None,
            bytes_done: None,
            bytes_total: None,
            disk: None,
            target: None,
            erases: false,
        }
    }
}

mod base64_files {
    use std::collections::BTreeMap;

    use base64::{Engine, engine::general_purpose::STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    type Files = BTreeMap<String, Vec<u8>>;

    pub fn serialize<S: Serializer>(files: &Files, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(files.iter().map(|(name, bytes)| (name, STANDARD.encode(bytes))))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Files, D::Error> {
        let decode = |(name, text): (String, String)| match STANDARD.decode(text) {
            Ok(bytes) => Ok((name, bytes)),
            Err(error) => Err(D::Error::custom(format!("{name} is not in base64: {error}"))),
        };
        BTreeMap::deserialize(deserializer)?.into_iter().map(decode).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    #[test]
    fn a_plan_keeps_its_form_and_passes_over_later_fields() {
        let wire = json!({
            "attempt": "a1", "name": "web-1", "image_url": "http://192.0.2.1/image", "digest": null,
            "disk": {"min_size": "1GB"}, "erase": true, "claimed_disk": {"size": 512, "serial": "s"},
            "boots_first": false, "seed": {"user-data": "/wA="},
        });
        let mut later = wire.clone();
        later["kexec"] = true.into();
        later["claimed_disk"]["slot"] = 3.into();
        let plan: Plan = from_value(later).unwrap();
        assert_eq!(plan.seed["user-data"], [0xff, 0]);
        assert_eq!(to_value(plan).unwrap(), wire);
    }

    #[test]
    fn a_plan_that_does_not_say_erase_does_not_allow_it() {
        let plan: Plan =
            from_value(json!({"attempt": "a", "name": "n", "image_url": "u"})).unwrap();
        assert!(!plan.erase && plan.claimed_disk.is_none());
    }

    #[test]
    fn a_report_needs_only_its_state() {
        let report: Report = from_value(json!({"state": "installed", "later": 1})).unwrap();
        assert_eq!(report, Report::new(ReportState::Installed, ""));
        assert_eq!(to_value(report).unwrap(), json!({"state": "installed", "message": ""}));
    }
}
