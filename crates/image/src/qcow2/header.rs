//! The qcow2 header, and the features that we refuse.

use crate::{Error, MIB, bytes::field, format::CONVERT};

/// Every field that we read lies within this.
pub const HEADER_SIZE: usize = 112;

/// Offsets in the header. From `INCOMPATIBLE_FEATURES` on, they exist only in version 3.
const VERSION: usize = 4;
const BACKING_FILE_OFFSET: usize = 8;
const CLUSTER_BITS: usize = 20;
const SIZE: usize = 24;
const CRYPT_METHOD: usize = 32;
const L1_SIZE: usize = 36;
const L1_TABLE_OFFSET: usize = 40;
const INCOMPATIBLE_FEATURES: usize = 72;
const COMPRESSION_TYPE: usize = 104;

/// Only reference counts may be stale, and we read none.
const DIRTY: u64 = 1 << 0;
const CORRUPT: u64 = 1 << 1;
const EXTERNAL_DATA_FILE: u64 = 1 << 2;
const HAS_COMPRESSION_TYPE: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

const MIN_CLUSTER_BITS: u32 = 9;
const MIN_EXTENDED_CLUSTER_BITS: u32 = 14;
/// QEMU's own limit.
const MAX_CLUSTER_BITS: u32 = 21;
/// With the usual clusters of 64 KiB, this maps 64 TiB.
const MAX_L1_SIZE: usize = MIB;

#[derive(Clone, Copy)]
pub enum Codec {
    Deflate,
    Zstd,
}

#[derive(Clone, Copy)]
pub struct Header {
    pub cluster_bits: u32,
    pub virtual_size: u64,
    pub l1_offset: u64,
    pub has_subclusters: bool,
    pub codec: Codec,
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_SIZE]) -> Result<Self, Error> {
        let word = |offset| u32::from_be_bytes(field(bytes, offset));
        let long = |offset| u64::from_be_bytes(field(bytes, offset));
        let features = match word(VERSION) {
            2 => 0,
            3 => long(INCOMPATIBLE_FEATURES),
            other => return Err(Error::unsupported(format!("is qcow version {other}"), CONVERT)),
        };
        // Following either would let an image read any file of this machine.
        if long(BACKING_FILE_OFFSET) != 0 {
            return Err(Error::unsupported("needs a backing file", CONVERT));
        }
        if features & EXTERNAL_DATA_FILE != 0 {
            return Err(Error::unsupported("keeps its data in another file", CONVERT));
        }
        if word(CRYPT_METHOD) != 0 {
            return Err(Error::unsupported("is encrypted", CONVERT));
        }
        if features & CORRUPT != 0 {
            return Err(Error::damaged("QEMU has marked it as corrupt"));
        }
        if features & !(DIRTY | HAS_COMPRESSION_TYPE | EXTENDED_L2) != 0 {
            return Err(Error::unsupported("uses an unknown feature of qcow2", CONVERT));
        }
        let codec = match (features & HAS_COMPRESSION_TYPE != 0, bytes[COMPRESSION_TYPE]) {
            (false, _) => Codec::Deflate,
            (true, 1) => Codec::Zstd,
            _ => return Err(Error::unsupported("uses an unknown compression", CONVERT)),
        };
        let header = Self {
            cluster_bits: word(CLUSTER_BITS),
            virtual_size: long(SIZE),
            l1_offset: long(L1_TABLE_OFFSET),
            has_subclusters: features & EXTENDED_L2 != 0,
            codec,
        };
        header.check(word(L1_SIZE))?;
        Ok(header)
    }

    fn check(&self, stored_l1_entries: u32) -> Result<(), Error> {
        let least = if self.has_subclusters { MIN_EXTENDED_CLUSTER_BITS } else { MIN_CLUSTER_BITS };
        if !(least..=MAX_CLUSTER_BITS).contains(&self.cluster_bits) {
            return Err(Error::damaged("its cluster size is out of range"));
        }
        if self.virtual_size == 0 {
            return Err(Error::unsupported("is empty", "build it again"));
        }
        if self.l1_entries() > stored_l1_entries.into() {
            return Err(Error::damaged("its L1 table is too short for its size"));
        }
        if self.l1_entries() > MAX_L1_SIZE as u64 / 8 {
            return Err(Error::unsupported("has too many clusters", CONVERT));
        }
        self.check_aligned(self.l1_offset)
    }

    pub fn check_aligned(&self, offset: u64) -> Result<(), Error> {
        if offset.is_multiple_of(self.cluster_size() as u64) {
            return Ok(());
        }
        Err(Error::damaged("a table points into the middle of a cluster"))
    }

    pub fn cluster_size(&self) -> usize {
        1 << self.cluster_bits
    }

    pub fn l2_entry_size(&self) -> usize {
        if self.has_subclusters { 16 } else { 8 }
    }

    /// How much of the virtual disk one L2 table maps.
    pub fn l2_span(&self) -> u64 {
        ((self.cluster_size() / self.l2_entry_size()) as u64) << self.cluster_bits
    }

    pub fn l1_entries(&self) -> u64 {
        self.virtual_size.div_ceil(self.l2_span())
    }
}
