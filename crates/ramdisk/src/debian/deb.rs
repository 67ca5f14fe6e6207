//! The files in a Debian package: an `ar` archive, one member of which is a tarball (`man 5 deb`).

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::{Component, Path},
};

use object::{ReadCache, read::archive::ArchiveFile};

use crate::{decompress, error::invalid};

/// Gives `visit` each regular file, with a relative path that cannot climb. Links are passed over,
/// so nothing can be written through one. The package may unpack to `limit` bytes.
pub fn for_each_file(
    mut package: &File,
    limit: u64,
    mut visit: impl FnMut(&str, &mut dyn Read) -> io::Result<()>,
) -> io::Result<()> {
    let (name, offset, size) = data_member(package)?;
    if offset.saturating_add(size) > package.metadata()?.len() {
        return Err(invalid("it is truncated"));
    }
    package.seek(SeekFrom::Start(offset))?;
    let mut tarball = tar::Archive::new(decompress::reader(&name, package.take(size), limit)?);
    for entry in tarball.entries()? {
        let mut entry = entry?;
        if entry.header().entry_type().is_file() {
            let path = confine(&entry.path()?)?;
            visit(&path, &mut entry)?;
        }
    }
    // The compressor's checksum comes after the last file.
    io::copy(&mut tarball.into_inner(), &mut io::sink()).map(drop)
}

/// Its name, offset and size.
fn data_member(package: &File) -> io::Result<(String, u64, u64)> {
    let foreign = || invalid("it is not a Debian package");
    let data = ReadCache::new(package);
    for member in ArchiveFile::parse(&data).map_err(|_| foreign())?.members() {
        let member = member.map_err(|_| foreign())?;
        let name = String::from_utf8_lossy(member.name());
        if decompress::plain_name(&name) == "data.tar" {
            let (offset, size) = member.file_range();
            return Ok((name.into_owned(), offset, size));
        }
    }
    Err(foreign())
}

fn confine(path: &Path) -> io::Result<String> {
    let mut parts = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(part) => parts.push(part.to_string_lossy()),
            Component::CurDir | Component::RootDir => {}
            _ => return Err(invalid(format!("{} climbs out of it", path.display()))),
        }
    }
    Ok(parts.join("/"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_path_leaves_the_tree(path in "(/|\\.|\\.\\.|a|usr){0,10}") {
            match confine(Path::new(&path)) {
                Ok(inside) => {
                    prop_assert!(!inside.starts_with('/'));
                    prop_assert!(inside.split('/').all(|part| part != ".."));
                }
                Err(_) => prop_assert!(path.contains("..")),
            }
        }
    }
}
