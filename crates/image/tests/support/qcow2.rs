//! Writes qcow2 in orders that `qemu-img convert` never would, but a running VM does.

use std::io::Write;

use flate2::{Compression, write::DeflateEncoder};

use super::{noise, put};

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub cluster_bits: u32,
    /// Shuffles the clusters, and chooses those to compress. 0 leaves all plain and in order.
    pub seed: u64,
    pub has_zstd: bool,
}

impl Layout {
    pub const PLAIN: Self = Self { cluster_bits: 16, seed: 0, has_zstd: false };
    pub const MIXED: Self = Self { seed: 7, ..Self::PLAIN };
}

/// The tables follow the data, and the L1 table is last. There are no reference counts.
pub fn build(disk: &[u8], layout: Layout) -> Vec<u8> {
    let size = 1 << layout.cluster_bits;
    let dice = noise(layout.seed, disk.len().div_ceil(size));
    let zeros = vec![0; size];
    let mut clusters: Vec<_> = disk.chunks(size).enumerate().collect();
    clusters.retain(|(_, cluster)| !zeros.starts_with(cluster));
    if layout.seed != 0 {
        clusters.sort_by_key(|(index, _)| dice[*index]);
    }

    let mut file = zeros.clone();
    let mut l2 = vec![0; (8 * dice.len()).next_multiple_of(size)];
    for (index, cluster) in clusters {
        let mut cluster = cluster.to_vec();
        cluster.resize(size, 0);
        let entry = if layout.seed != 0 && !dice[index].is_multiple_of(3) {
            let start = file.len();
            file.extend(compress(&cluster, layout.has_zstd));
            let further_sectors = (file.len() - 1) / 512 - start / 512;
            1 << 62 | (further_sectors as u64) << (70 - layout.cluster_bits) | start as u64
        } else {
            1 << 63 | append(&mut file, &cluster, size)
        };
        put(&mut l2, 8 * index, &entry.to_be_bytes());
    }
    let mut l1 = Vec::new();
    for table in l2.chunks(size) {
        let entry = if table == zeros { 0 } else { 1 << 63 | append(&mut file, table, size) };
        l1.extend(entry.to_be_bytes());
    }
    let l1_offset = append(&mut file, &l1, size);

    put(&mut file, 0, b"QFI\xfb\0\0\0\x03");
    put(&mut file, 20, &layout.cluster_bits.to_be_bytes());
    put(&mut file, 24, &(disk.len() as u64).to_be_bytes());
    put(&mut file, 36, &(l1.len() as u32 / 8).to_be_bytes());
    put(&mut file, 40, &l1_offset.to_be_bytes());
    put(&mut file, 96, b"\0\0\0\x04\0\0\0\x70");
    if layout.has_zstd {
        file[79] = 8;
        file[104] = 1;
    }
    file
}

/// The offsets of the L1 table and of the first L2 table.
pub fn tables(file: &[u8]) -> (usize, usize) {
    let offset = |at: usize| u32::from_be_bytes(file[at + 4..][..4].try_into().unwrap()) as usize;
    (offset(40), offset(offset(40)))
}

fn append(file: &mut Vec<u8>, bytes: &[u8], cluster_size: usize) -> u64 {
    let start = file.len().next_multiple_of(cluster_size);
    file.resize(start, 0);
    file.extend_from_slice(bytes);
    start as u64
}

fn compress(cluster: &[u8], has_zstd: bool) -> Vec<u8> {
    if has_zstd {
        return zstd::bulk::compress(cluster, 1).unwrap();
    }
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(cluster).unwrap();
    encoder.finish().unwrap()
}
