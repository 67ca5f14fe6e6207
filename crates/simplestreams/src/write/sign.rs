//! Writes a `.sjson` beside every `.json` below a directory.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use serde::de::IgnoredAny;

use super::disk::Disk;
use crate::{
    Document, Error, Format, FormatError, Result, Signer, TreePath, error::At, juju::mirrors,
};

/// Signs every tree below `directory`, or none if any file is bad. Returns the files written.
pub fn sign_directory(directory: &Path, signer: &Signer, now: Timestamp) -> Result<Vec<PathBuf>> {
    let directory = directory.canonicalize().at(directory)?;
    let mut trees = BTreeMap::<PathBuf, Disk>::new();
    for file in json_files(&directory)? {
        let root = root_of(&file, &directory);
        trees.entry(root.into()).or_insert_with(|| Disk::unlocked(root));
    }
    if trees.is_empty() {
        return Err(Error::Refused(format!("{} holds no .json file to sign", directory.display())));
    }
    // In sorted order, so that two signers cannot each wait for the other.
    for (root, disk) in &mut trees {
        *disk = Disk::lock(root)?;
    }

    let mut signed = Vec::new();
    // Listed again, since a writer may have added files while we waited.
    for file in json_files(&directory)? {
        let Some(disk) = trees.get(root_of(&file, &directory)) else { continue };
        let name = file.display().to_string();
        let relative = file.strip_prefix(&disk.root).unwrap_or(&file);
        let path = relative.to_string_lossy().parse::<TreePath>().at(&name)?;
        let Some(text) = disk.read(&path)? else { continue };
        let is_index = text.contains(Format::Index.name());
        signed.push((is_index, disk, path.signed(), signed_form(&text, signer, now, &name)?));
    }
    signed.sort_by_key(|(is_index, ..)| *is_index);
    signed
        .iter()
        .map(|(_, disk, path, text)| disk.write(path, text).map(|()| disk.path(path)))
        .collect()
}

/// A signed file must lead to signed files, or a reader that insists on signatures refuses it.
pub(crate) fn signed_form(
    text: &str,
    signer: &Signer,
    now: Timestamp,
    name: &str,
) -> Result<String> {
    let renamed = match Document::parse(text) {
        Ok(mut document) => document.rename_entries(TreePath::signed).then(|| document.to_json()),
        Err(unsafe_path @ FormatError::UnsafePath { .. }) => return Err(unsafe_path).at(name),
        Err(_) => {
            serde_json::from_str::<IgnoredAny>(text).map_err(FormatError::from).at(name)?;
            mirrors::with_signed_paths(text)
        }
    };
    let signed = signer.clearsign(renamed.as_deref().unwrap_or(text), now);
    signed.map_err(|error| Error::Refused(format!("{name}: {error}")))
}

/// The directory that the other writers of this file lock.
fn root_of<'f>(file: &'f Path, fallback: &'f Path) -> &'f Path {
    let streams = file.ancestors().find(|above| above.ends_with("streams/v1"));
    streams.and_then(|streams| streams.parent()?.parent()).unwrap_or(fallback)
}

/// Passes over hidden entries, such as `.git` and sstream-mirror's `.data`, and linked directories.
fn json_files(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).at(directory)? {
        let entry = entry.at(directory)?;
        let path = entry.path();
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if entry.file_type().at(&path)?.is_dir() {
            files.extend(json_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "json") {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}
