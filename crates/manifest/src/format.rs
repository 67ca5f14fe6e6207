//! Tells a table from a manifest, and names the files that are neither.

use std::{borrow::Cow, net::IpAddr, path::Path};

use firstlight_model::{Mac, text};

use crate::{YamlError, inventory, loader::Loader, sections};

/// How much of a file is looked at to name its format.
pub(crate) const HEAD_SIZE: usize = 4096;

/// The error that it returns is one after which nothing more could be read.
pub(crate) fn read(
    file: &Path,
    bytes: &[u8],
    loader: &mut Loader<'_, '_>,
) -> Result<(), YamlError> {
    if let Some(problem) = binary_format(bytes) {
        return Err(YamlError::new(1, problem));
    }
    let decoded = text::decode(bytes);
    // A spreadsheet's code page matters only in the cells that are used, which say so later.
    let text = match &decoded {
        Ok(text) => Cow::Borrowed(text.as_ref()),
        Err(error) if is_wide(bytes) => return Err(YamlError::new(error.line, error)),
        Err(_) => String::from_utf8_lossy(bytes),
    };
    let result = match &decoded {
        _ if inventory::is_inventory(file, &text) => inventory::read(&text, loader),
        Ok(text) => sections::read(text, loader),
        Err(error) => Err(YamlError::new(error.line, error)),
    };
    result.map_err(|error| foreign_format(&text).map_or(error, |cause| YamlError::new(1, cause)))
}

/// Whether the text is in UTF-16 or UTF-32.
fn is_wide(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..])
}

pub(crate) fn binary_format(bytes: &[u8]) -> Option<&'static str> {
    let head = &bytes[..bytes.len().min(HEAD_SIZE)];
    match head {
        // .xlsx, .ods and .numbers are ZIP archives, and .xls is an OLE file.
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Some("this is a workbook; save its sheet as CSV UTF-8")
        }
        [0x1f, 0x8b, ..] => Some("this is compressed with gzip; unpack it first"),
        // UTF-32 has no run of zeros this long.
        _ if head.windows(8).any(|run| run == [0; 8]) => Some("this is not a text file"),
        _ => None,
    }
}

/// Whether the file is for a guest, though its name ends as a manifest's does.
pub(crate) fn is_userdata(bytes: &[u8]) -> bool {
    let text = text::decode(bytes).unwrap_or_default();
    let has_header = text.starts_with("#cloud-config") || text.starts_with("## template:");
    has_header && !text.lines().any(|line| line.starts_with("instances:"))
}

/// What a text is that could not be read, if it is something that people mistake for a manifest.
fn foreign_format(text: &str) -> Option<&'static str> {
    let lines = text.lines().map(str::trim);
    let mut content = lines.filter(|line| !line.is_empty() && !line.starts_with('#')).take(30);
    let first = content.clone().next()?;
    let is_isc_block = |line: &str| {
        (line.starts_with("lease ") || line.starts_with("host ")) && line.contains(" {")
    };
    let is_markup = ["<!doctype", "<html", "<?xml", "<table"].iter().any(|start| {
        first.get(..start.len()).is_some_and(|found| found.eq_ignore_ascii_case(start))
    });
    if is_markup {
        Some("this is a web page or XML; export the sheet as CSV")
    } else if is_dnsmasq_lease(first) {
        Some(
            "this is dnsmasq's lease file; make a table of it with \
             awk 'BEGIN {print \"name,mac,address\"} $2 ~ /:/ && $1 != \"duid\" && $4 != \"*\" \
             {print $4 \",\" $2 \",\" $3}'",
        )
    } else if first.starts_with("dhcp-host=") || content.any(is_isc_block) {
        Some("this is a DHCP server's file; make a table with the headings name,mac,address")
    } else {
        None
    }
}

/// `EXPIRY MAC ADDRESS NAME CLIENT-ID`
fn is_dnsmasq_lease(line: &str) -> bool {
    let words: Vec<_> = line.split(' ').take(6).collect();
    matches!(words[..], [_, mac, address, _, _]
        if mac.parse::<Mac>().is_ok() && address.parse::<IpAddr>().is_ok())
}
