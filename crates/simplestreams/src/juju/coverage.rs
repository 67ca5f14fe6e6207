//! Chooses the index entry that a new image goes into.
//!
//! Juju keeps the entries that serve its cloud and list one of the products that it wants, and then
//! reads only one of them, at random. It asks for a release's architectures together. So no two
//! entries may cover the same release in the same cloud. See `GetProductsPath` in
//! <https://github.com/juju/juju/blob/main/environs/simplestreams/simplestreams.go>.

use std::collections::BTreeSet;

use crate::{Cloud, Entry, Error, Result};

/// The lookups that one index entry answers: each of its releases, in each of its clouds.
pub(super) struct Coverage {
    content_id: String,
    /// Product ids without their architectures.
    releases: BTreeSet<String>,
    /// `None` stands for every cloud.
    clouds: Option<Vec<Cloud>>,
}

impl Coverage {
    pub fn of(entry: Entry) -> Self {
        let release = |id: &String| Some(id[..=id.rfind(':')?].to_owned());
        let clouds = entry.clouds();
        Self {
            content_id: entry.content_id.to_owned(),
            releases: entry.products().iter().filter_map(release).collect(),
            clouds: if clouds.is_empty() { None } else { Some(clouds) },
        }
    }

    fn new(content_id: &str) -> Self {
        Self { content_id: content_id.into(), releases: BTreeSet::new(), clouds: Some(Vec::new()) }
    }

    fn serves(&self, cloud: &Cloud) -> bool {
        self.clouds.as_ref().is_none_or(|own| own.iter().any(|listed| cloud.matches(listed)))
    }

    fn shares_a_cloud_with(&self, other: &Self) -> bool {
        self.clouds.as_ref().is_none_or(|own| own.iter().any(|cloud| other.serves(cloud)))
    }

    /// Whether adding an image here would make Juju choose between this entry and `other`: for that
    /// image, for its release in this entry's clouds, or for this entry's releases in its cloud.
    fn would_overlap(&self, other: &Self, release: &str, cloud: &Cloud) -> bool {
        let has_release = other.releases.contains(release);
        let has_cloud = other.serves(cloud);
        let by_new_release =
            has_release && !self.releases.contains(release) && self.shares_a_cloud_with(other);
        let by_new_cloud =
            has_cloud && !self.serves(cloud) && !self.releases.is_disjoint(&other.releases);
        (has_release && has_cloud) || by_new_release || by_new_cloud
    }
}

/// `usual`, or else the entry that it would overlap, provided that this one overlaps no other.
pub(super) fn choose_content_id(
    entries: &[Coverage],
    usual: &str,
    release: &str,
    cloud: &Cloud,
) -> Result<String> {
    let overlapping = |entry: &Coverage| -> Vec<&Coverage> {
        let others = entries.iter().filter(|other| other.content_id != entry.content_id);
        others.filter(|other| entry.would_overlap(other, release, cloud)).collect()
    };
    let unlisted = Coverage::new(usual);
    let own = entries.iter().find(|entry| entry.content_id == usual).unwrap_or(&unlisted);
    let rivals = overlapping(own);
    if rivals.is_empty() {
        return Ok(usual.to_owned());
    }
    if let Some(rival) = rivals.iter().find(|rival| overlapping(rival).is_empty()) {
        return Ok(rival.content_id.clone());
    }
    let names: Vec<_> = rivals.iter().map(|rival| rival.content_id.as_str()).collect();
    Err(Error::Refused(format!(
        "with {release}* for region {:?}, the index entries {usual} and {} would overlap, and \
         Juju would pick one at random; remove one from the index, or use another directory",
        cloud.region,
        names.join(" and ")
    )))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn cloud(number: u8) -> Cloud {
        Cloud { region: number.to_string(), endpoint: "http://cloud".into() }
    }

    fn covering(entries: &[Coverage], release: u8, region: u8) -> usize {
        let covers = |entry: &&Coverage| {
            entry.releases.contains(&release.to_string()) && entry.serves(&cloud(region))
        };
        entries.iter().filter(covers).count()
    }

    proptest! {
        #[test]
        fn an_image_has_one_entry_and_makes_no_other_lookup_ambiguous(
            listed in vec((vec(0..3u8, 0..3), vec(0..3u8, 0..3)), 0..4),
            release in 0..3u8,
            region in 0..3u8,
        ) {
            let mut entries = Vec::new();
            for (number, (releases, regions)) in listed.into_iter().enumerate() {
                entries.push(Coverage {
                    content_id: number.to_string(),
                    releases: releases.iter().map(u8::to_string).collect(),
                    clouds: (!regions.is_empty()).then(|| regions.into_iter().map(cloud).collect()),
                });
            }
            let lookups = || (0..3).flat_map(|release| (0..4).map(move |region| (release, region)));
            let before: Vec<_> = lookups().map(|(r, c)| covering(&entries, r, c)).collect();

            let Ok(chosen) = choose_content_id(&entries, "0", &release.to_string(), &cloud(region)) else {
                prop_assert!(entries.len() > 1);
                return Ok(());
            };
            if entries.is_empty() {
                entries.push(Coverage::new("0"));
            }
            let entry = entries.iter_mut().find(|entry| entry.content_id == chosen).unwrap();
            entry.releases.insert(release.to_string());
            entry.clouds.iter_mut().for_each(|clouds| clouds.push(cloud(region)));

            prop_assert_eq!(covering(&entries, release, region), 1);
            for ((r, c), before) in lookups().zip(before) {
                prop_assert!(covering(&entries, r, c) <= before.max(1));
            }
        }
    }
}
