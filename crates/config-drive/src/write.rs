//! Makes an ISO 9660 image in memory.

use hadris_fs::{Content, NoClock, Node, PathError, Tree};
use hadris_iso::{IsoId, IsoLevel, IsoOptions};
use hadris_storage::{BlockSize, MemDevice};

use crate::{Format, MAX_FILE_SIZE};

const SECTOR: BlockSize = BlockSize::new(2048).expect("2048 is a block size");

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("{path} has {size} bytes, over the limit of {} MiB", MAX_FILE_SIZE >> 20)]
    TooLarge { path: String, size: usize },
    #[error("cannot lay out the image: {0}")]
    Layout(String),
}

impl From<PathError> for WriteError {
    fn from(error: PathError) -> Self {
        Self::Layout(error.to_string())
    }
}

/// An image with `format`'s label that holds `files`, each a path and its content. Joliet and
/// Rock Ridge both carry the exact names. Every date is fixed, so equal files give equal bytes.
pub fn write_iso(
    format: Format,
    files: &[(impl AsRef<str>, impl AsRef<[u8]>)],
) -> Result<Vec<u8>, WriteError> {
    let mut tree = Tree::new();
    for (path, content) in files {
        let (path, content) = (path.as_ref(), content.as_ref());
        if content.len() > MAX_FILE_SIZE {
            return Err(WriteError::TooLarge { path: path.to_owned(), size: content.len() });
        }
        tree.insert(path, Node::file(Content::bytes(content.to_vec())))?;
    }
    let options = IsoOptions::new()
        .with_id(IsoId::Volume, format.label())
        .with_id(IsoId::Application, "FIRSTLIGHT")
        .with_level(IsoLevel::L2)
        .with_joliet()
        .with_rock_ridge()
        .with_time(NoClock::TIME);
    let size = usize::try_from(hadris_iso::plan(&tree, &options)?.size())
        .map_err(|error| WriteError::Layout(error.to_string()))?;
    let mut image = vec![0; size];
    hadris_iso::sync::write(MemDevice::new(image.as_mut_slice(), SECTOR), &tree, &options)?;
    Ok(image)
}
