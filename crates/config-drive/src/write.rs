//! Makes an ISO 9660 or FAT image in memory.

use hadris_fat::{FatOptions, VolumeLabel};
use hadris_fs::{Content, NoClock, Node, PathError, Tree};
use hadris_iso::{IsoId, IsoLevel, IsoOptions};
use hadris_storage::{BlockSize, MemDevice};

use crate::{Format, MAX_FILE_SIZE};

const SECTOR: BlockSize = BlockSize::new(2048).expect("2048 is a block size");
/// Room for the tables, and for a person to edit the files.
const FAT_SLACK: usize = 3 << 20;
/// Room for a file's last cluster, and its directories.
const FAT_FILE_SLACK: usize = 64 << 10;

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
    let tree = tree(files)?;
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

/// The same as FAT, for a partition of a disk with sectors of `sector_size` bytes. Linux cannot
/// mount ISO 9660 from one whose sectors are over 2048 bytes. The size is a whole number of MiB.
pub fn write_fat(
    format: Format,
    files: &[(impl AsRef<str>, impl AsRef<[u8]>)],
    sector_size: u32,
) -> Result<Vec<u8>, WriteError> {
    let tree = tree(files)?;
    let label =
        VolumeLabel::new(format.label()).map_err(|kind| WriteError::Layout(kind.to_string()))?;
    let block_size = BlockSize::new(sector_size)
        .ok_or_else(|| WriteError::Layout(format!("{sector_size} is no sector size")))?;
    let options = FatOptions::new().with_label(label).with_sector_size(sector_size);
    let content_size: usize =
        files.iter().map(|(_, content)| content.as_ref().len() + FAT_FILE_SLACK).sum();
    let mut image = vec![0; (content_size + FAT_SLACK).next_multiple_of(1 << 20)];
    hadris_fat::sync::write(MemDevice::new(image.as_mut_slice(), block_size), &tree, &options)?;
    Ok(image)
}

fn tree(files: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> Result<Tree, WriteError> {
    let mut tree = Tree::new();
    for (path, content) in files {
        let (path, content) = (path.as_ref(), content.as_ref());
        if content.len() > MAX_FILE_SIZE {
            return Err(WriteError::TooLarge { path: path.to_owned(), size: content.len() });
        }
        tree.insert(path, Node::file(Content::bytes(content.to_vec())))?;
    }
    Ok(tree)
}
