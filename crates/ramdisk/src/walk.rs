//! The files under a directory, in an order that does not depend on the file system.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use crate::{Result, error::At};

/// Each file by its path from `root`. Links are followed, unless they lead nowhere or in a circle.
pub fn files(root: &Path) -> Result<BTreeMap<String, PathBuf>> {
    let mut files = BTreeMap::new();
    visit(root, "", &mut Vec::new(), &mut files)?;
    Ok(files)
}

fn visit(
    directory: &Path,
    prefix: &str,
    ancestors: &mut Vec<PathBuf>,
    files: &mut BTreeMap<String, PathBuf>,
) -> Result<()> {
    let real = directory.canonicalize().at(directory)?;
    if ancestors.iter().any(|ancestor| ancestor.starts_with(&real)) {
        return Ok(());
    }
    ancestors.push(real);
    for entry in fs::read_dir(directory).at(directory)? {
        let entry = entry.at(directory)?;
        let name = format!("{prefix}{}", entry.file_name().to_string_lossy());
        let path = entry.path();
        if path.is_dir() {
            visit(&path, &format!("{name}/"), ancestors, files)?;
        } else if path.is_file() {
            files.insert(name, path);
        }
    }
    ancestors.pop();
    Ok(())
}
