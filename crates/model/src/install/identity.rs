//! What tells one disk from another across boots, as a name such as `sda` does not.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct DiskIdentity {
    /// In bytes.
    pub size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wwn: Option<String>,
    /// Where it is plugged in, such as `pci-0000:00:1f.2-ata-1.0`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
}

impl DiskIdentity {
    pub fn new(size: u64) -> Self {
        Self { size, serial: None, wwn: None, path: None }
    }

    /// A match allows a disk to be overwritten, so a doubt is a no. Only a WWN follows a disk to
    /// another port: adapters and hypervisors give many disks one serial, or none.
    pub fn is_same_disk(&self, other: &Self) -> bool {
        let looks_alike =
            self.size == other.size && self.serial == other.serial && self.wwn == other.wwn;
        let is_in_same_place = self.path.is_some() && self.path == other.path;
        looks_alike && (self.wwn.is_some() || is_in_same_place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disk(size: u64, serial: &str, wwn: &str, path: &str) -> DiskIdentity {
        let known = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        DiskIdentity { size, serial: known(serial), wwn: known(wwn), path: known(path) }
    }

    #[test]
    fn a_disk_is_the_same_only_when_that_is_sure() {
        for (one, other, is_same) in [
            (disk(1, "s", "w", "a"), disk(1, "s", "w", "b"), true),
            (disk(1, "s", "", "a"), disk(1, "s", "", "a"), true),
            (disk(1, "", "", "a"), disk(1, "", "", "a"), true),
            (disk(1, "s", "", "a"), disk(1, "s", "", "b"), false),
            (disk(1, "s", "w", "a"), disk(2, "s", "w", "a"), false),
            (disk(1, "s", "w", "a"), disk(1, "t", "w", "a"), false),
            (disk(1, "s", "w", "a"), disk(1, "s", "", "a"), false),
            (disk(1, "", "", ""), disk(1, "", "", ""), false),
        ] {
            assert_eq!(one.is_same_disk(&other), is_same, "{one:?} {other:?}");
            assert_eq!(other.is_same_disk(&one), is_same, "{other:?} {one:?}");
        }
    }
}
