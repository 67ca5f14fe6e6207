//! Reads the L1 and L2 tables into a list of what lies where in the file.
//!
//! As in the specification, a host offset is in the file, and a guest offset on the virtual disk.

use std::ops::Range;

use aws_lc_rs::digest::{SHA256, digest};

use super::header::{HEADER_SIZE, Header};
use crate::{
    Error, MIB,
    bytes::{at_most, field},
    stream::Stream,
};

/// Bits 9 to 55 of an L1 or L2 entry.
const HOST_OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
const COMPRESSED: u64 = 1 << 62;
const READS_AS_ZEROS: u64 = 1;
const SUBCLUSTERS: u64 = 32;
const SECTOR_SIZE: u64 = 512;
/// This many take 32 MiB. Each compressed cluster is one, so it is 64 GiB of the usual ones.
const MAX_EXTENTS: usize = 1 << 20;

pub struct Map {
    pub header: Header,
    /// In the order of the file. No two overlap.
    pub extents: Vec<Extent>,
    /// What no extent covers of the virtual disk.
    pub zeros: Vec<Range<u64>>,
    table_hashes: Vec<[u8; 32]>,
}

#[derive(Clone, Copy)]
pub struct Extent {
    pub host: u64,
    pub length: u64,
    pub content: Content,
}

#[derive(Clone, Copy)]
pub enum Content {
    Plain {
        guest: u64,
    },
    /// One cluster. Its length is an upper bound, and may reach past the end of the file.
    Compressed {
        guest: u64,
    },
    /// The header, or an L1 or L2 table.
    Table {
        index: usize,
    },
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.host + self.length
    }
}

impl Map {
    pub fn read(stream: &mut Stream, disk_size: u64) -> Result<Self, Error> {
        let mut bytes = [0; HEADER_SIZE];
        stream.seek(0)?;
        stream.read_exact(&mut bytes)?;
        let header = Header::parse(&bytes)?;
        if header.virtual_size > disk_size {
            return Err(Error::TooLarge { needed: header.virtual_size, available: disk_size });
        }
        let mut map =
            Self { header, extents: Vec::new(), zeros: Vec::new(), table_hashes: Vec::new() };
        map.add_table(0, &bytes)?;
        for (host, guest) in map.read_l1(stream)? {
            map.read_l2(stream, host, guest)?;
        }
        map.find_zeros();
        map.sort_by_host(stream.size())?;
        Ok(map)
    }

    /// Whether a table is still as it was when the map was made from it.
    pub fn is_unchanged(&self, index: usize, table: &[u8]) -> bool {
        self.table_hashes[index] == hash(table)
    }

    /// The host and guest offset of each L2 table, in the order of the file, since a compressed
    /// file or a server without ranges can only go forward cheaply.
    fn read_l1(&mut self, stream: &mut Stream) -> Result<Vec<(u64, u64)>, Error> {
        let length = at_most(8 * self.header.l1_entries(), MIB);
        let l1 = self.read_table(stream, self.header.l1_offset, length)?;
        let mut tables = Vec::new();
        for (index, entry) in (0..).zip(l1.chunks_exact(8)) {
            let host = u64::from_be_bytes(field(entry, 0)) & HOST_OFFSET;
            if host != 0 {
                self.header.check_aligned(host)?;
                tables.push((host, index * self.header.l2_span()));
            }
        }
        tables.sort_unstable();
        if tables.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(overlap());
        }
        Ok(tables)
    }

    fn read_l2(&mut self, stream: &mut Stream, host: u64, first_guest: u64) -> Result<(), Error> {
        let table = self.read_table(stream, host, self.header.cluster_size())?;
        let guests = (first_guest..self.header.virtual_size).step_by(self.header.cluster_size());
        for (guest, entry) in guests.zip(table.chunks_exact(self.header.l2_entry_size())) {
            let descriptor = u64::from_be_bytes(field(entry, 0));
            let host = descriptor & HOST_OFFSET;
            if descriptor & COMPRESSED != 0 {
                self.add_compressed(guest, descriptor)?;
            } else if self.header.has_subclusters {
                self.add_subclusters(guest, host, u64::from_be_bytes(field(entry, 8)))?;
            } else if host != 0 && descriptor & READS_AS_ZEROS == 0 {
                self.header.check_aligned(host)?;
                self.add_plain(guest, host, self.header.cluster_size() as u64)?;
            }
        }
        Ok(())
    }

    fn read_table(
        &mut self,
        stream: &mut Stream,
        host: u64,
        length: usize,
    ) -> Result<Vec<u8>, Error> {
        let mut table = vec![0; length];
        stream.seek(host)?;
        stream.read_exact(&mut table)?;
        self.add_table(host, &table)?;
        Ok(table)
    }

    fn add_table(&mut self, host: u64, table: &[u8]) -> Result<(), Error> {
        let content = Content::Table { index: self.table_hashes.len() };
        self.table_hashes.push(hash(table));
        self.add(Extent { host, length: table.len() as u64, content })
    }

    /// The low bits hold the offset, and the rest how many further sectors the data reaches into.
    fn add_compressed(&mut self, guest: u64, descriptor: u64) -> Result<(), Error> {
        let offset_bits = 62 - (self.header.cluster_bits - 8);
        let host = descriptor % (1 << offset_bits);
        let sectors = 1 + ((descriptor % COMPRESSED) >> offset_bits);
        let length = sectors * SECTOR_SIZE - host % SECTOR_SIZE;
        self.add(Extent { host, length, content: Content::Compressed { guest } })
    }

    /// The bitmap's low half marks subclusters with data, and its high half those that are zero.
    fn add_subclusters(&mut self, guest: u64, host: u64, bitmap: u64) -> Result<(), Error> {
        let allocated = bitmap % (1 << SUBCLUSTERS);
        if allocated & (bitmap >> SUBCLUSTERS) != 0 || (allocated != 0 && host == 0) {
            return Err(Error::damaged("a subcluster's entry contradicts itself"));
        }
        self.header.check_aligned(host)?;
        let size = self.header.cluster_size() as u64 / SUBCLUSTERS;
        for index in (0..SUBCLUSTERS).filter(|index| allocated & (1 << index) != 0) {
            self.add_plain(guest + index * size, host + index * size, size)?;
        }
        Ok(())
    }

    fn add_plain(&mut self, guest: u64, host: u64, length: u64) -> Result<(), Error> {
        let length = length.min(self.header.virtual_size.saturating_sub(guest));
        if length == 0 {
            return Ok(());
        }
        if let Some(last) = self.extents.last_mut()
            && let Content::Plain { guest: last_guest } = last.content
            && last.end() == host
            && last_guest + last.length == guest
        {
            last.length += length;
            return Ok(());
        }
        self.add(Extent { host, length, content: Content::Plain { guest } })
    }

    fn add(&mut self, extent: Extent) -> Result<(), Error> {
        if self.extents.len() == MAX_EXTENTS {
            return Err(Error::unsupported(
                "is in over a million pieces",
                "convert it with `qemu-img convert -O qcow2`, without -c",
            ));
        }
        self.extents.push(extent);
        Ok(())
    }

    fn find_zeros(&mut self) {
        let cluster_size = self.header.cluster_size() as u64;
        let guest_range = |extent: &Extent| match extent.content {
            Content::Plain { guest } => guest..guest + extent.length,
            Content::Compressed { guest } => guest..guest + cluster_size,
            Content::Table { .. } => 0..0,
        };
        self.extents.sort_unstable_by_key(|extent| guest_range(extent).start);
        let size = self.header.virtual_size;
        let mut covered = 0;
        for range in self.extents.iter().map(guest_range).chain(std::iter::once(size..size)) {
            if covered < range.start {
                self.zeros.push(covered..range.start);
            }
            covered = covered.max(range.end);
        }
    }

    fn sort_by_host(&mut self, file_size: Option<u64>) -> Result<(), Error> {
        self.extents.sort_unstable_by_key(|extent| extent.host);
        let file_size = file_size.unwrap_or(u64::MAX);
        let mut next = file_size;
        for extent in self.extents.iter_mut().rev() {
            // Compressed clusters are packed, so the next one may start in this one's last sector.
            if matches!(extent.content, Content::Compressed { .. })
                && extent.host < next
                && extent.end() < next.saturating_add(SECTOR_SIZE)
            {
                extent.length = extent.length.min(next - extent.host);
            }
            if extent.end() > file_size {
                return Err(Error::Truncated);
            }
            if extent.end() > next {
                return Err(overlap());
            }
            next = extent.host;
        }
        Ok(())
    }
}

fn hash(table: &[u8]) -> [u8; 32] {
    field(digest(&SHA256, table).as_ref(), 0)
}

fn overlap() -> Error {
    Error::unsupported(
        "uses one cluster for two things",
        "check it with `qemu-img check`, and convert it with `qemu-img convert -O qcow2`",
    )
}
