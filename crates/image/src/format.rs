//! Tells an image's format by its first bytes. Names mislead: Ubuntu's `.img` is qcow2.

use std::fmt;

use crate::{Error, bytes::has_magic};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Xz,
    Bzip2,
    Zstd,
}

/// The format of what is inside any compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Raw,
    Qcow2,
}

pub(crate) const CONVERT: &str = "convert it with `qemu-img convert -O qcow2`";
const UNPACK: &str = "unpack it, and name the disk image inside";

/// Files that would pass for raw, and make a disk that does not boot: offset, magic, name, cure.
const FOREIGN: &[(usize, &[u8], &str, &str)] = &[
    (0, b"KDMV", "a VMDK", CONVERT),
    (0, b"# Disk DescriptorFile", "a VMDK descriptor", CONVERT),
    (0, b"vhdxfile", "a VHDX", CONVERT),
    (0, b"conectix", "a VHD", CONVERT),
    (0, b"QED\0", "a QED", CONVERT),
    (64, b"\x7f\x10\xda\xbe", "a VDI", CONVERT),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"PK\x03\x04", "a zip archive", UNPACK),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive", UNPACK),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4", "unpack it with `lz4 -d`"),
];

impl Compression {
    pub(crate) fn detect(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Self::Bzip2),
            // The second is a skippable frame, with which pzstd starts:
            // https://www.rfc-editor.org/rfc/rfc8878#section-3.1.2
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }
}

impl Format {
    pub(crate) fn detect(start: &[u8]) -> Result<Self, Error> {
        if start.is_empty() {
            return Err(Error::unsupported("is empty", "fetch it again"));
        }
        if start.starts_with(b"QFI\xfb") {
            return Ok(Self::Qcow2);
        }
        if Compression::detect(start).is_some() {
            return Err(Error::unsupported("is compressed twice", "unpack it once"));
        }
        if is_web_page(start) {
            return Err(Error::unsupported("is a web page", "name the image's own URL"));
        }
        match FOREIGN.iter().find(|(offset, magic, ..)| has_magic(start, *offset, magic)) {
            Some((_, _, name, cure)) => Err(Error::unsupported(format!("is {name}"), cure)),
            None => Ok(Self::Raw),
        }
    }
}

fn is_web_page(start: &[u8]) -> bool {
    let text = start.trim_ascii_start();
    [&b"<!doctype"[..], b"<html", b"<?xml"]
        .iter()
        .any(|tag| text.get(..tag.len()).is_some_and(|first| first.eq_ignore_ascii_case(tag)))
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
            Self::Zstd => "zstd",
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Raw => "raw",
            Self::Qcow2 => "qcow2",
        })
    }
}
