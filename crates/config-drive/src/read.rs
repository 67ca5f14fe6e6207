//! Reads single files from an ISO 9660 or FAT volume.

use std::{
    error::Error as _,
    io::{self, Read, Seek},
};

use hadris_fat::sync::FatFs;
use hadris_fs::{
    DirCursor, ErrorKind, FileType, FsResult, MountOptions, NodeId, OpenMode, sync::FileSystem,
};
use hadris_iso::sync::IsoFs;

use crate::{MAX_FILE_SIZE, device::Device};

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("not an ISO 9660 or FAT volume")]
    Unrecognised,
    /// `label` is what the volume's header says, so that a caller can tell whether it matters.
    #[error("the volume is truncated or corrupt: {cause}")]
    Corrupt { label: String, cause: String },
    #[error("{path} has {size} bytes, over the limit of {} MiB", MAX_FILE_SIZE >> 20)]
    TooLarge { path: String, size: u64 },
}

/// An open volume. Nothing is ever written to it.
pub struct Volume {
    files: Box<dyn FileSystem<DeviceError = io::Error>>,
    label: String,
}

impl Volume {
    pub fn open(stream: impl Read + Seek + 'static) -> Result<Self, ReadError> {
        let mut device = Device::new(stream)?;
        let options = MountOptions::new().read_only();
        // ISO 9660 goes first: a hybrid image also begins with a boot sector.
        if let Some(label) = device.block_at(16 * 2048)?.as_ref().and_then(iso_label) {
            let files = IsoFs::mount(device, options).map_err(|e| corrupt(&label, e.error()))?;
            return Ok(Self { files: Box::new(files), label });
        }
        let label = device.block_at(0)?.as_ref().and_then(fat_label);
        let label = label.ok_or(ReadError::Unrecognised)?;
        let mut files = FatFs::mount(device, options).map_err(|e| corrupt(&label, e.error()))?;
        // Windows relabels only the root directory, so that copy outranks the boot sector's.
        let label = match files.label(&mut [0; 384]).map_err(|error| corrupt(&label, &error))? {
            Some(in_root) => in_root.to_owned(),
            None => label,
        };
        Ok(Self { files: Box::new(files), label })
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    /// The content of the regular file at `path`, or `None` if there is none.
    pub fn read(&mut self, path: &str) -> Result<Option<Vec<u8>>, ReadError> {
        let found = self.find_file(path).map_err(|error| corrupt(&self.label, &error))?;
        let Some((node, size)) = found else { return Ok(None) };
        let length = usize::try_from(size).ok().filter(|length| *length <= MAX_FILE_SIZE);
        let length = length.ok_or_else(|| ReadError::TooLarge { path: path.to_owned(), size })?;
        self.content(node, length).map(Some).map_err(|error| corrupt(&self.label, &error))
    }

    /// The names in the directory at `path`, or none if there is no such directory.
    pub fn list(&mut self, path: &str) -> Result<Vec<String>, ReadError> {
        self.names(path).map_err(|error| corrupt(&self.label, &error))
    }

    fn names(&mut self, path: &str) -> FsResult<Vec<String>, io::Error> {
        let mut names = Vec::new();
        let Some(directory) = self.find(path)? else { return Ok(names) };
        if self.files.stat(directory)?.file_type() != FileType::Dir {
            return Ok(names);
        }
        let mut cursor = DirCursor::START;
        while let Some(entry) = self.files.readdir(directory, cursor)? {
            cursor = entry.next_cursor();
            names.push(String::from_utf8_lossy(entry.name().as_bytes()).into_owned());
        }
        Ok(names)
    }

    fn find(&mut self, path: &str) -> FsResult<Option<NodeId>, io::Error> {
        let mut node = self.files.root();
        for name in path.split('/') {
            match self.find_child(node, name)? {
                Some(child) => node = child,
                None => return Ok(None),
            }
        }
        Ok(Some(node))
    }

    fn find_file(&mut self, path: &str) -> FsResult<Option<(NodeId, u64)>, io::Error> {
        let Some(node) = self.find(path)? else { return Ok(None) };
        let metadata = self.files.stat(node)?;
        Ok((metadata.file_type() == FileType::File).then(|| (node, metadata.len())))
    }

    fn find_child(&mut self, parent: NodeId, name: &str) -> FsResult<Option<NodeId>, io::Error> {
        if self.files.stat(parent)?.file_type() != FileType::Dir {
            return Ok(None);
        }
        let mut cursor = DirCursor::START;
        let mut alike = None;
        while let Some(entry) = self.files.readdir(parent, cursor)? {
            cursor = entry.next_cursor();
            let stored = entry.name().as_bytes();
            if stored == name.as_bytes() {
                return self.files.lookup(parent, entry.name()).map(Some);
            }
            if alike.is_none() && stands_for(stored, name) {
                alike = Some(self.files.lookup(parent, entry.name())?);
            }
        }
        Ok(alike)
    }

    fn content(&mut self, node: NodeId, length: usize) -> FsResult<Vec<u8>, io::Error> {
        self.files.open(node, OpenMode::Read)?;
        let mut content = vec![0; length];
        let mut filled = 0;
        while filled < length {
            match self.files.read(node, filled as u64, &mut content[filled..])? {
                0 => return Err(ErrorKind::Corrupt.into()),
                count => filled += count,
            }
        }
        self.files.close(node)?;
        Ok(content)
    }
}

/// Whether `stored` is what a plain ISO 9660 tree makes of `name`: capitals, `_` for `-`, and at
/// level 1 no more than eight characters and three (`user-data` becomes `USER_DAT`).
fn stands_for(stored: &[u8], name: &str) -> bool {
    let plain = |name: &str| name.trim_end_matches('.').to_ascii_uppercase().replace('-', "_");
    let (stored, name) = (plain(&String::from_utf8_lossy(stored)), plain(name));
    let (stem, extension) = name.split_once('.').unwrap_or((&name, ""));
    stored == name || stored == plain(&format!("{stem:.8}.{extension:.3}"))
}

/// The volume identifier, if `block` begins a volume descriptor (ECMA-119, 8.4).
fn iso_label(block: &[u8; 512]) -> Option<String> {
    (&block[1..6] == b"CD001").then(|| padded_text(&block[40..72]))
}

/// The label in a FAT boot sector. A partition table has the same signature, but no sector size.
fn fat_label(block: &[u8; 512]) -> Option<String> {
    let sector_size = u16::from_le_bytes([block[11], block[12]]);
    let has_tables = block[16] != 0;
    let is_fat32 = block[22..24] == [0, 0];
    let label = if is_fat32 { &block[71..82] } else { &block[43..54] };
    (block[510..] == [0x55, 0xaa] && matches!(sector_size, 512 | 1024 | 2048 | 4096) && has_tables)
        .then(|| padded_text(label))
}

fn padded_text(field: &[u8]) -> String {
    String::from_utf8_lossy(field).trim_end_matches([' ', '\0']).to_owned()
}

fn corrupt(label: &str, error: &hadris_fs::Error<io::Error>) -> ReadError {
    let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
    ReadError::Corrupt { label: label.to_owned(), cause }
}
