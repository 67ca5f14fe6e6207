//! What a program or library needs in order to run, and its bytes without what only a debugger
//! reads. Both come from the program headers, which are all that a loader uses (`man 5 elf`).

use std::{
    fs::File,
    io::{self, Cursor, Read, Seek, SeekFrom},
    path::Path,
};

use object::{
    LittleEndian as Le, ReadCache, ReadRef, U16, U64,
    elf::{DT_NEEDED, DT_STRTAB, FileHeader64, PT_LOAD, ProgramHeader64},
    read::elf::{Dyn, FileHeader, ProgramHeader},
};

use crate::{Arch, error::invalid};

const HEADER_SIZE: u64 = size_of::<FileHeader64<Le>>() as u64;

#[derive(Debug)]
pub struct Elf {
    file: File,
    pub layout: Layout,
}

#[derive(Debug)]
pub struct Layout {
    header: FileHeader64<Le>,
    pub arch: Arch,
    /// The dynamic loader. A static program has none.
    pub interpreter: Option<String>,
    /// The names of shared libraries.
    pub needed: Vec<String>,
    /// Where the last segment ends. Symbols, debug sections and the section table follow.
    pub stripped_size: u64,
}

impl Elf {
    pub fn open(path: &Path) -> io::Result<Self> {
        if !path.metadata()?.is_file() {
            return Err(invalid("it is not a file"));
        }
        let file = File::open(path)?;
        let layout = Layout::parse(&ReadCache::new(&file))?;
        Ok(Self { file, layout })
    }

    pub fn stripped(&self) -> io::Result<impl Read> {
        let mut header = self.layout.header;
        header.e_shoff = U64::default();
        header.e_shnum = U16::default();
        header.e_shstrndx = U16::default();
        let mut file = &self.file;
        file.seek(SeekFrom::Start(HEADER_SIZE))?;
        let header = Cursor::new(object::bytes_of(&header).to_vec());
        Ok(header.chain(file).take(self.layout.stripped_size))
    }
}

/// The header of an ELF file for a processor that we know.
pub fn header<'a>(data: impl ReadRef<'a>) -> io::Result<(&'a FileHeader64<Le>, Arch)> {
    let foreign = || invalid("it is not an ELF file for amd64 or arm64");
    let header = FileHeader64::<Le>::parse(data).map_err(|_| foreign())?;
    header.endian().map_err(|_| foreign())?;
    Ok((header, Arch::of_machine(header.e_machine(Le)).ok_or_else(foreign)?))
}

impl Layout {
    fn parse<'a>(data: impl ReadRef<'a>) -> io::Result<Self> {
        let (header, arch) = header(data)?;
        let segments = header.program_headers(Le, data).map_err(invalid)?;
        if segments.is_empty() {
            return Err(invalid("it is not a program"));
        }
        let mut stripped_size = HEADER_SIZE.max(header.e_phoff(Le) + size_of_val(segments) as u64);
        let mut interpreter = None;
        let mut needed = Vec::new();
        for segment in segments {
            let (offset, size) = segment.file_range(Le);
            if size > 0 {
                stripped_size = stripped_size.max(offset.saturating_add(size));
            }
            if let Some(path) = segment.interpreter(Le, data).map_err(invalid)? {
                interpreter = Some(text(path)?);
            }
            let entries = segment.dynamic(Le, data).map_err(invalid)?.unwrap_or_default();
            let values = |tag| {
                let tagged = entries.iter().filter(move |entry| entry.d_tag(Le) == tag);
                tagged.map(|entry| entry.d_val(Le))
            };
            for offset in values(DT_NEEDED) {
                let address = values(DT_STRTAB).next().and_then(|table| table.checked_add(offset));
                let name = address.and_then(|address| string_at(address, segments, data));
                needed.push(text(name.ok_or_else(|| invalid("its dynamic section is damaged"))?)?);
            }
        }
        if data.len().is_ok_and(|length| length < stripped_size) {
            return Err(invalid("it is truncated"));
        }
        Ok(Self { header: *header, arch, interpreter, needed, stripped_size })
    }
}

/// The string that a running program would have at `address`.
fn string_at<'a>(
    address: u64,
    segments: &[ProgramHeader64<Le>],
    data: impl ReadRef<'a>,
) -> Option<&'a [u8]> {
    segments.iter().filter(|segment| segment.p_type(Le) == PT_LOAD).find_map(|segment| {
        let (offset, size) = segment.file_range(Le);
        let within = address.checked_sub(segment.p_vaddr(Le)).filter(|within| *within < size)?;
        data.read_bytes_at_until(offset.checked_add(within)?..offset.checked_add(size)?, 0).ok()
    })
}

fn text(bytes: &[u8]) -> io::Result<String> {
    String::from_utf8(bytes.to_vec()).map_err(|_| invalid("it names a file that is not UTF-8"))
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;

    use super::*;

    static SHELL: LazyLock<Vec<u8>> = LazyLock::new(|| std::fs::read("/bin/sh").unwrap());

    #[test]
    fn stripping_keeps_what_the_loader_reads() {
        let whole = Elf::open(Path::new("/proc/self/exe")).unwrap();
        let mut stripped = Vec::new();
        whole.stripped().unwrap().read_to_end(&mut stripped).unwrap();
        assert!((stripped.len() as u64) < whole.file.metadata().unwrap().len());
        let layout = Layout::parse(&stripped[..]).unwrap();
        assert_eq!(layout.stripped_size, stripped.len() as u64);
        assert_eq!(layout.needed, whole.layout.needed);
        assert_eq!(layout.interpreter, whole.layout.interpreter);
        assert!(Layout::parse(&stripped[..stripped.len() - 1]).is_err());
    }

    proptest! {
        #[test]
        fn a_damaged_program_is_refused_or_stays_within_its_file(
            changes in prop::collection::vec((0..1024_usize, any::<u8>()), 1..12),
        ) {
            let mut bytes = SHELL.clone();
            for (offset, byte) in changes {
                bytes[offset] = byte;
            }
            if let Ok(layout) = Layout::parse(&bytes[..]) {
                prop_assert!((HEADER_SIZE..=bytes.len() as u64).contains(&layout.stripped_size));
            }
        }
    }
}
