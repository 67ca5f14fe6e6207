//! What lets an installer write over a disk that holds something.
//!
//! An operator who says `--erase` means one disk of one machine, soon. So a permit lapses after a
//! day, and does not hold while the record points at another machine or another disk.

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_model::{
    Instance,
    install::{DiskHints, DiskIdentity},
};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

const LIFETIME: SignedDuration = SignedDuration::from_hours(24);
/// A longer value is cut short, and so matches no disk.
const MAX_IDENTIFIER_LENGTH: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DiskPermit {
    /// A digest of the instance's id, its MACs and its disk hints.
    target: String,
    #[schema(value_type = String, format = DateTime)]
    expires_at: Timestamp,
}

/// The disk that an attempt has begun to write. After a power cut the attempt goes back to it, and to no
/// other. This is a guest's word, and so allows nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DiskClaim {
    #[schema(inline)]
    pub disk: DiskIdentity,
    /// As in a permit.
    pub target: String,
}

/// Changes whenever an install would go to another machine or disk.
pub(crate) fn target(instance: &Instance, hints: &DiskHints) -> String {
    let mut macs: Vec<_> = instance.macs.iter().map(ToString::to_string).collect();
    macs.sort();
    let text = json!([instance.id, macs, hints]).to_string();
    hex::encode(&digest(&SHA256, text.as_bytes()).as_ref()[..12])
}

impl DiskPermit {
    pub(crate) fn new(target: String, now: Timestamp) -> Self {
        Self { target, expires_at: now.checked_add(LIFETIME).unwrap_or(now) }
    }

    pub(crate) fn holds(&self, target: &str, now: Timestamp) -> bool {
        self.target == target && now < self.expires_at
    }
}

impl DiskClaim {
    pub(crate) fn new(mut disk: DiskIdentity, target: String) -> Self {
        for text in [&mut disk.serial, &mut disk.wwn, &mut disk.path].into_iter().flatten() {
            text.truncate(text.floor_char_boundary(MAX_IDENTIFIER_LENGTH));
        }
        Self { disk, target }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_permit_lapses_after_a_day() {
        let at = |hours: i64| Timestamp::from_second(hours * 3600).unwrap();
        let permit = DiskPermit::new("a".into(), at(1));
        assert!(permit.holds("a", at(24)));
        assert!(!permit.holds("a", at(25)) && !permit.holds("b", at(2)));
    }
}
