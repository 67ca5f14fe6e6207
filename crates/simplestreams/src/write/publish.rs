//! Adds a version made of one's own files to an `image-downloads` stream.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use jiff::{Timestamp, ToSpan, civil::Date};

use super::{
    disk::{Disk, measure},
    edit::{Edit, Outcome},
};
use crate::{
    Error, Node, Result, Signer, TreePath, error::At, format::path::check_name,
    read::fetch::open_file,
};

pub const LXD_METADATA: &str = "lxd.tar.xz";
/// Incus reads the same file, but only under its own type.
const INCUS_METADATA: &str = "incus.tar.xz";

/// The types that LXD takes as a root, each with the field of the metadata item that holds the
/// image's fingerprint: the SHA-256 of the metadata's bytes followed by the root's.
const LXD_ROOTS: [(&str, &str); 5] = [
    ("squashfs", "combined_squashfs_sha256"),
    ("root.tar.xz", "combined_rootxz_sha256"),
    ("disk1.img", "combined_disk1-img_sha256"),
    ("disk-kvm.img", "combined_disk-kvm-img_sha256"),
    ("uefi1.img", "combined_uefi1-img_sha256"),
];

/// Keys that give a file its structure, or that every item sets for itself.
const RESERVED_FIELDS: [&str; 7] = ["versions", "path", "size", "sha256", "sha512", "md5", "ftype"];

#[derive(Clone, Debug)]
pub struct Publication {
    pub content_id: String,
    pub os: String,
    pub release: String,
    pub arch: String,
    pub variant: String,
    /// By default the time, as `YYYYMMDD_HHMMSS`.
    pub version: Option<String>,
    /// Further fields of the product, such as `aliases`.
    pub fields: BTreeMap<String, String>,
    /// By file type.
    pub files: BTreeMap<String, PathBuf>,
}

#[derive(Debug)]
pub struct Published {
    pub product: String,
    pub version: String,
    pub outcome: Outcome,
}

struct Staged<'p> {
    ftype: &'p str,
    copy: PathBuf,
    size: u64,
    sha256: String,
}

impl Publication {
    /// Publishing the newest version's files again adds no version. A version that exists can
    /// gain files, but a path never changes its content.
    pub fn publish(
        &self,
        root: &Path,
        signer: Option<&Signer>,
        now: Timestamp,
    ) -> Result<Published> {
        self.check()?;
        let mut edit = Edit::new(Disk::lock(root)?);
        let published = self.publish_in(&mut edit, signer, now);
        for ftype in self.files.keys() {
            // What is left of the copies is of no use: it was refused, or is there already.
            let _ = fs::remove_file(edit.disk.work_file(&copy_name(ftype))?);
        }
        published
    }

    fn names(&self) -> [&str; 4] {
        [&self.os, &self.release, &self.arch, &self.variant]
    }

    fn check(&self) -> Result<()> {
        let mut names = ["os", "release", "arch", "variant"].into_iter().zip(self.names());
        names.try_for_each(|(what, name)| check_name(what, name))?;
        self.content_id
            .split(':')
            .try_for_each(|part| check_name("the content id's part", part))?;
        self.version.iter().try_for_each(|version| check_name("version", version))?;
        self.files.keys().try_for_each(|ftype| check_name("file type", ftype))?;
        self.files.values().try_for_each(|file| open_file(file).map(drop))?;
        match self.fields.keys().find(|key| RESERVED_FIELDS.contains(&key.as_str())) {
            Some(key) => {
                Err(Error::Refused(format!("{key} is not a field that a product can set")))
            }
            None => Ok(()),
        }
    }

    fn publish_in(
        &self,
        edit: &mut Edit,
        signer: Option<&Signer>,
        now: Timestamp,
    ) -> Result<Published> {
        let path = TreePath::metadata(&self.content_id.replace(':', "-"));
        let mut content = edit.content(&self.content_id, "image-downloads", path)?;
        content.products.root.set("datatype", "image-downloads");
        let staged: Vec<_> = self
            .files
            .iter()
            .map(|(ftype, file)| stage(&edit.disk, ftype, file))
            .collect::<Result<_>>()?;

        let id = self.names().join(":");
        let product = content.products.root.child(&id);
        self.describe(product);
        let name = self.version.clone().unwrap_or_else(|| version_for(product, &staged, now));
        let version = product.child(&name);
        for file in staged {
            if holds(version, &file) {
                continue;
            }
            let path = format!("{}/{name}/{}", self.names().join("/"), file.ftype);
            let path = path.parse::<TreePath>().at(&id)?;
            let target = edit.disk.path(&path);
            // Another content id may have published to the same place.
            let is_taken = target.exists() && measure(&[&target])?.1 != file.sha256;
            if is_taken || version.children.contains_key(file.ftype) {
                return Err(Error::Refused(format!(
                    "{path} is published with other content, and must not change; use a new --version"
                )));
            }
            let item = version.child(file.ftype);
            item.set("ftype", file.ftype);
            item.set("path", path.as_str());
            item.set("size", file.size);
            item.set("sha256", file.sha256);
            edit.staged.push((file.copy, path));
        }
        add_fingerprints(version, &name, edit)?;
        edit.put_content(&mut content, &TreePath::index(), now)?;
        Ok(Published { product: id, version: name, outcome: edit.commit(signer, now)? })
    }

    fn describe(&self, product: &mut Node) {
        let mut fields: Vec<_> =
            ["os", "release", "arch", "variant"].into_iter().zip(self.names()).collect();
        let alias = format!("{}/{}/{}", self.os, self.release, self.variant);
        let aliases = alias
            .strip_suffix("/default")
            .map_or(alias.clone(), |short| format!("{alias},{short}"));
        fields.extend([("release_title", self.release.as_str()), ("aliases", &aliases)]);
        fields.retain(|(key, _)| product.text(key).is_none());
        fields.extend(self.fields.iter().map(|(key, value)| (key.as_str(), value.as_str())));
        for (key, value) in fields {
            match (key, value.to_ascii_lowercase().parse::<bool>()) {
                // LXD refuses the whole file if this one is not a boolean.
                ("supported", Ok(supported)) => product.set(key, supported),
                _ => product.set(key, value),
            }
        }
    }
}

fn copy_name(ftype: &str) -> String {
    format!("new-{ftype}")
}

/// Hashes the copy, since the original may change while it is read.
fn stage<'p>(disk: &Disk, ftype: &'p str, file: &Path) -> Result<Staged<'p>> {
    let copy = disk.work_file(&copy_name(ftype))?;
    // Not `fs::copy`: a kernel in /boot is often readable by root alone, and its copy must not be.
    let mut output = File::create(&copy).at(&copy)?;
    io::copy(&mut open_file(file)?, &mut output).and_then(|_| output.sync_all()).at(&copy)?;
    let (size, sha256) = measure(&[&copy])?;
    if size == 0 {
        return Err(Error::Refused(format!("{} is empty", file.display())));
    }
    Ok(Staged { ftype, copy, size, sha256 })
}

fn holds(version: &Node, file: &Staged) -> bool {
    let item = version.children.get(file.ftype);
    item.and_then(|item| item.text("sha256")).is_some_and(|sha256| sha256 == file.sha256)
}

fn version_for(product: &Node, files: &[Staged], now: Timestamp) -> String {
    let newest = product.children.iter().max_by_key(|(name, _)| *name);
    if let Some((name, _)) =
        newest.filter(|(_, version)| files.iter().all(|file| holds(version, file)))
    {
        return name.to_string();
    }
    let mut names = now.series(1.second()).map(|time| time.strftime("%Y%m%d_%H%M%S").to_string());
    names.find(|name| !product.children.contains_key(name.as_str())).unwrap_or_default()
}

/// LXD silently leaves out an image that breaks any of these rules, so each is an error here.
fn add_fingerprints(version: &mut Node, name: &str, edit: &Edit) -> Result<()> {
    let file_of = |ftype: &str| {
        let path: TreePath = version.children.get(ftype)?.text("path")?.parse().ok()?;
        let staged = edit.staged.iter().find(|(_, target)| *target == path);
        Some(staged.map_or_else(|| edit.disk.path(&path), |(copy, _)| copy.clone()))
    };
    let Some(metadata) = file_of(LXD_METADATA) else { return Ok(()) };
    if name.get(..8).is_none_or(|day| Date::strptime("%Y%m%d", day).is_err()) {
        return Err(Error::Refused(format!(
            "LXD needs a version that starts YYYYMMDD, not {name:?}"
        )));
    }
    let roots: Vec<_> =
        LXD_ROOTS.iter().filter_map(|(ftype, key)| Some((file_of(ftype)?, key))).collect();
    if roots.is_empty() {
        let problem = "LXD metadata needs a root with it: a squashfs, a root tarball or a disk";
        return Err(Error::Refused(problem.into()));
    }
    let item = version.child(LXD_METADATA);
    for (root, key) in roots {
        item.set(key, measure(&[&metadata, &root])?.1);
    }
    let mut for_incus = item.clone();
    for_incus.set("ftype", INCUS_METADATA);
    *version.child(INCUS_METADATA) = for_incus;
    Ok(())
}
