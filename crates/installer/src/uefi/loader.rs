//! Finds the boot loader on an EFI system partition, without mounting it.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
};

use anyhow::{Context, ensure};
use firstlight_config_drive::Volume;
use firstlight_image::Partition;
use firstlight_model::text;

const ARCH: &str = if cfg!(target_arch = "aarch64") { "AA64" } else { "X64" };
/// Firmware has little room for variables.
const MAX_LINE_SIZE: usize = 512;

#[derive(Debug, PartialEq, Eq)]
pub struct Loader {
    /// With backslashes.
    pub path: String,
    pub label: String,
    pub arguments: String,
}

pub fn find(disk: &Path, partition: &Partition) -> anyhow::Result<Loader> {
    let window = Window { disk: File::open(disk)?, range: partition.range.clone(), position: 0 };
    find_in(&mut Volume::open(window).context("cannot read the EFI system partition")?)
}

/// A distribution that uses shim names its loader in a CSV file. Booted by the fallback path, shim
/// would make that entry itself, and put it before the network's.
fn find_in(volume: &mut Volume) -> anyhow::Result<Loader> {
    for vendor in volume.list("EFI")? {
        let csv = volume.read(&format!("EFI/{vendor}/BOOT{ARCH}.CSV"))?;
        let Some(loader) = csv.and_then(|csv| parse_csv(&vendor, &csv)) else { continue };
        if has(volume, &loader)? {
            return Ok(loader);
        }
    }
    let path = format!("\\EFI\\BOOT\\BOOT{ARCH}.EFI");
    let fallback = Loader { path, label: "Linux".to_owned(), arguments: String::new() };
    ensure!(has(volume, &fallback)?, "the image has no {}", fallback.path);
    Ok(fallback)
}

fn has(volume: &mut Volume, loader: &Loader) -> anyhow::Result<bool> {
    let path = loader.path.trim_start_matches('\\').replace('\\', "/");
    let (directory, file) = path.rsplit_once('/').unwrap_or_default();
    Ok(volume.list(directory)?.iter().any(|name| name.eq_ignore_ascii_case(file)))
}

/// The first line, `FILE,LABEL,ARGUMENTS,COMMENT`, in UTF-16:
/// <https://github.com/rhboot/shim/blob/main/README.fallback>.
fn parse_csv(vendor: &str, csv: &[u8]) -> Option<Loader> {
    let text = text::decode(csv).ok()?;
    let line = text.split(['\r', '\n', '\0']).next()?;
    let mut fields = line.split(',');
    let (file, label) = (fields.next()?, fields.next()?);
    if file.is_empty() || line.len() > MAX_LINE_SIZE {
        return None;
    }
    Some(Loader {
        path: format!("\\EFI\\{vendor}\\{file}"),
        label: if label.is_empty() { vendor } else { label }.to_owned(),
        arguments: fields.next().unwrap_or_default().to_owned(),
    })
}

/// One partition of a disk, as a stream.
struct Window {
    disk: File,
    range: Range<u64>,
    position: u64,
}

impl Window {
    fn size(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let rest = usize::try_from(self.size() - self.position).unwrap_or(usize::MAX);
        let length = buffer.len().min(rest);
        let count = self.disk.read_at(&mut buffer[..length], self.range.start + self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Window {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.size().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let inside = position.filter(|position| *position <= self.size());
        self.position = inside.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use firstlight_config_drive::{Format, write_fat};
    use proptest::prelude::*;

    use super::*;
    use crate::uefi::load_option::ucs2;

    fn found(files: &[(String, Vec<u8>)]) -> anyhow::Result<Loader> {
        let image = write_fat(Format::NoCloud, files, 512).unwrap();
        find_in(&mut Volume::open(Cursor::new(image)).unwrap())
    }

    #[test]
    fn shims_csv_is_preferred_if_its_loader_exists() {
        let csv = ucs2("\u{feff}shim.efi,Rocky Linux,,This is the boot entry\r\n");
        let mut files = vec![(format!("EFI/rocky/BOOT{ARCH}.CSV"), csv)];
        assert!(found(&files).unwrap_err().to_string().contains("has no \\EFI\\BOOT\\BOOT"));
        files.push((
            format!("EFI/BOOT/BOOT{ARCH}.EFI").to_lowercase().replace("efi/", "EFI/"),
            vec![1],
        ));
        assert_eq!(found(&files).unwrap().path, format!("\\EFI\\BOOT\\BOOT{ARCH}.EFI"));
        files.push(("EFI/rocky/shim.efi".to_owned(), vec![1]));
        let Loader { path, label, arguments } = found(&files).unwrap();
        assert_eq!([path, label, arguments], ["\\EFI\\rocky\\shim.efi", "Rocky Linux", ""]);
    }

    proptest! {
        #[test]
        fn any_csv_gives_text_that_a_variable_can_hold(line in "[a,\\x00\né]{0,700}", cut in 0..3usize) {
            let csv = ucs2(&line);
            if let Some(loader) = parse_csv("v", &csv[..csv.len() - cut]) {
                let all = [loader.path, loader.label, loader.arguments].concat();
                prop_assert!(!all.contains('\0') && all.len() < 2 * MAX_LINE_SIZE);
            }
        }
    }
}
