//! Chooses the disk to install to. Wherever there is a doubt, it chooses none.

use firstlight_model::install::{DiskHints, DiskIdentity};

use crate::hardware::Disk;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoChoice {
    #[error(
        "there is no fixed disk that can be written; to use a removable one, name its serial, wwn \
         or path in `disk`"
    )]
    NoFixedDisk,
    #[error(
        "no disk that can be written matches {0}; correct `disk`, and name a removable one by \
         serial, wwn or path"
    )]
    NoMatch(String),
    #[error("{} could each be meant; name one by serial, wwn or path in `disk`", .0.join(" and "))]
    Several(Vec<String>),
    #[error(
        "the disk that this attempt began to write is gone, or no longer matches `disk`; run \
         `firstlight install` again"
    )]
    ClaimedDiskIsGone,
}

/// An attempt that has `claimed` a disk writes no other.
pub fn choose<'a>(
    disks: &'a [Disk],
    hints: &DiskHints,
    claimed: Option<&DiskIdentity>,
) -> Result<&'a Disk, NoChoice> {
    let mut candidates: Vec<&Disk> =
        disks.iter().filter(|disk| is_candidate(disk, hints)).collect();
    if let Some(claimed) = claimed {
        candidates.retain(|disk| disk.identity.is_same_disk(claimed));
        let on_same_path = candidates.iter().find(|disk| disk.identity == *claimed);
        return on_same_path.or(candidates.first()).copied().ok_or(NoChoice::ClaimedDiskIsGone);
    }
    if hints.smallest == Some(true) {
        let least = candidates.iter().map(|disk| disk.identity.size).min();
        candidates.retain(|disk| Some(disk.identity.size) == least);
    }
    match candidates[..] {
        [] if hints.is_empty() => Err(NoChoice::NoFixedDisk),
        [] => Err(NoChoice::NoMatch(hints.to_string())),
        [only] => Ok(only),
        // Cheap enclosures give all their disks one WWN, so twins count as one disk only if the
        // operator has named them.
        [first, ref rest @ ..]
            if names_a_disk(hints) && rest.iter().all(|disk| disk.is_twin_of(first)) =>
        {
            Ok(first)
        }
        _ => Err(NoChoice::Several(
            candidates.iter().map(|disk| format!("/dev/{}", disk.name)).collect(),
        )),
    }
}

/// A line for each disk.
pub fn listing(disks: &[Disk]) -> String {
    let line = |disk: &Disk| match disks.iter().find(|other| other.is_twin_of(disk)) {
        Some(twin) => format!("\n  {disk}, which seems to be another path to /dev/{}", twin.name),
        None => format!("\n  {disk}"),
    };
    if disks.is_empty() {
        return "No disk was found.".to_owned();
    }
    format!("The disks are:{}", disks.iter().map(line).collect::<String>())
}

fn names_a_disk(hints: &DiskHints) -> bool {
    hints.serial.is_some() || hints.wwn.is_some() || hints.path.is_some()
}

fn is_candidate(disk: &Disk, hints: &DiskHints) -> bool {
    let DiskIdentity { size, serial, wwn, .. } = &disk.identity;
    let can_be_written = *size > 0 && !disk.is_read_only;
    can_be_written
        && (!disk.is_removable || names_a_disk(hints))
        && agrees(&hints.serial, serial, |wanted, serial| wanted == serial)
        && agrees(&hints.wwn, wwn, |wanted, wwn| wwn_digits(wanted) == wwn_digits(wwn))
        && agrees(&hints.model, &disk.model, |wanted, model| plain(model).contains(&plain(wanted)))
        && hints.path.as_ref().is_none_or(|path| is_at(disk, path))
        && hints.min_size.as_ref().is_none_or(|min| *size >= min.bytes())
        && hints.max_size.as_ref().is_none_or(|max| *size <= max.bytes())
        && hints.rotational.is_none_or(|wanted| wanted == disk.is_rotational)
}

fn agrees(hint: &Option<String>, fact: &Option<String>, test: fn(&str, &str) -> bool) -> bool {
    hint.as_ref().is_none_or(|hint| fact.as_ref().is_some_and(|fact| test(hint, fact)))
}

/// `lsblk`, sysfs and `/dev/disk/by-id` each put something else before them.
fn wwn_digits(wwn: &str) -> String {
    let wwn = wwn.to_ascii_lowercase();
    let mut digits = wwn.as_str();
    for prefix in ["/dev/disk/by-id/", "wwn-", "nvme-", "0x", "naa.", "eui.", "uuid."] {
        digits = digits.strip_prefix(prefix).unwrap_or(digits);
    }
    digits.replace(['-', ':'], "")
}

/// udev writes `_` for a space.
fn plain(model: &str) -> String {
    model.to_lowercase().replace('_', " ")
}

fn is_at(disk: &Disk, path: &str) -> bool {
    if path.strip_prefix("/dev/").unwrap_or(path) == disk.name {
        return true;
    }
    let wanted = path.strip_prefix("/dev/disk/by-path/").unwrap_or(path);
    // udev still makes its older names too, such as `virtio-pci-…` and `…-ata-1`.
    let wanted = wanted.strip_prefix("virtio-").unwrap_or(wanted);
    disk.identity.path.as_deref().is_some_and(|own| {
        own == wanted || (wanted.contains("-ata-") && own.strip_suffix(".0") == Some(wanted))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const GB: u64 = 1_000_000_000;

    fn disk(name: &str, gigabytes: u64) -> Disk {
        let mut identity = DiskIdentity::new(gigabytes * GB);
        identity.serial = Some(format!("S-{name}"));
        identity.path = Some(format!("pci-{name}-ata-1.0"));
        Disk {
            name: name.to_owned(),
            identity,
            model: None,
            sector_size: 512,
            is_rotational: false,
            is_removable: false,
            is_read_only: false,
        }
    }

    fn chosen(disks: &[Disk], hints: Value) -> Result<&str, NoChoice> {
        choose(disks, &DiskHints::from_json(&hints).unwrap(), None).map(|disk| disk.name.as_str())
    }

    fn several(names: [&str; 2]) -> Result<&'static str, NoChoice> {
        Err(NoChoice::Several(names.map(|name| format!("/dev/{name}")).to_vec()))
    }

    #[test]
    fn without_hints_it_is_the_only_fixed_disk() {
        let mut disks = vec![
            Disk { is_removable: true, ..disk("usb", 8) },
            Disk { is_read_only: true, ..disk("locked", 8) },
            disk("empty", 0),
        ];
        assert_eq!(chosen(&disks, json!({})), Err(NoChoice::NoFixedDisk));
        disks.push(disk("sda", 100));
        assert_eq!(chosen(&disks, json!({})), Ok("sda"));
        disks.push(disk("sdb", 200));
        assert_eq!(chosen(&disks, json!({})), several(["sda", "sdb"]));
    }

    #[test]
    fn every_hint_must_match() {
        let mut ssd = Disk { model: Some("Samsung SSD 860".to_owned()), ..disk("sda", 500) };
        ssd.identity.wwn = Some("naa.5002538e".to_owned());
        let disks = [ssd, Disk { is_rotational: true, ..disk("sdb", 4000) }];
        for hints in [
            json!({"serial": "S-sda"}),
            json!({"wwn": "0x5002538E"}),
            json!({"wwn": "/dev/disk/by-id/wwn-0x5002538e"}),
            json!({"model": "samsung_ssd"}),
            json!({"path": "/dev/sda"}),
            json!({"path": "pci-sda-ata-1.0"}),
            json!({"path": "/dev/disk/by-path/pci-sda-ata-1"}),
            json!({"min_size": "500GB", "max_size": "500GB"}),
            json!({"rotational": false}),
            json!({"smallest": true}),
        ] {
            assert_eq!(chosen(&disks, hints.clone()), Ok("sda"), "{hints}");
        }
        assert_eq!(chosen(&disks, json!({"min_size": "500GiB", "smallest": true})), Ok("sdb"));
        for hints in [
            json!({"serial": "S-sd"}),
            json!({"wwn": "0x5002"}),
            json!({"path": "pci-sda"}),
            json!({"serial": "S-sda", "rotational": true}),
        ] {
            assert_eq!(chosen(&disks, hints.clone()).ok(), None, "{hints}");
        }
    }

    #[test]
    fn a_tie_for_smallest_is_no_choice() {
        let disks = [disk("sda", 1), disk("sdb", 1), disk("sdc", 2)];
        assert_eq!(chosen(&disks, json!({"smallest": true})), several(["sda", "sdb"]));
    }

    #[test]
    fn a_removable_disk_must_be_named() {
        let usb = Disk { is_removable: true, model: Some("Stick".to_owned()), ..disk("usb", 8) };
        let disks = [usb, disk("sda", 100)];
        assert_eq!(chosen(&disks, json!({"smallest": true})), Ok("sda"));
        assert_eq!(chosen(&disks, json!({"model": "Stick"})).ok(), None);
        assert_eq!(chosen(&disks, json!({"serial": "S-usb"})), Ok("usb"));
    }

    #[test]
    fn two_paths_are_one_disk_once_it_is_named() {
        let mut disks = [disk("sda", 1), disk("sdb", 1)];
        disks[1].identity.serial = disks[0].identity.serial.clone();
        assert_eq!(chosen(&disks, json!({"serial": "S-sda"})), several(["sda", "sdb"]));
        for disk in &mut disks {
            disk.identity.wwn = Some("naa.6001".to_owned());
        }
        assert_eq!(chosen(&disks, json!({})), several(["sda", "sdb"]));
        assert_eq!(chosen(&disks, json!({"wwn": "6001"})), Ok("sda"));
        assert!(listing(&disks).ends_with("seems to be another path to /dev/sda"));
    }

    #[test]
    fn a_claim_holds_the_attempt_to_its_disk() {
        let disks = [disk("sda", 1), disk("sdb", 2)];
        let smallest = DiskHints::from_json(&json!({"smallest": true})).unwrap();
        let claimed = Some(&disks[1].identity);
        assert_eq!(choose(&disks, &smallest, claimed), Ok(&disks[1]));
        assert_eq!(choose(&disks[..1], &smallest, claimed), Err(NoChoice::ClaimedDiskIsGone));
    }
}
