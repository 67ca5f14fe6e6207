//! Compressed clusters, read together, for a writing thread to unpack.

use std::ops::Range;

use flate2::{Decompress, FlushDecompress};
use zstd::stream::raw::{DParameter, Decoder, InBuffer, Operation, OutBuffer};

use super::header::{Codec, Header};
use crate::{Error, bytes::at_most, pipeline::Buffer};

/// A cluster is at most 2 MiB, and no level of zstd short of "ultra" asks for more than 8 MiB.
const MAX_WINDOW_BITS: u32 = 23;

pub struct Batch {
    pub(super) header: Header,
    pub(super) packed: Vec<u8>,
    pub(super) clusters: Vec<Cluster>,
}

pub(super) struct Cluster {
    pub guest: u64,
    /// Within `packed`. Bytes of no meaning may follow the data.
    pub bytes: Range<usize>,
}

enum Unpacker {
    Deflate(Decompress),
    Zstd(Decoder<'static>),
}

impl Batch {
    pub fn unpacked_size(&self) -> u64 {
        let size =
            |cluster: &Cluster| self.rest_of_disk(cluster).min(1 << self.header.cluster_bits);
        self.clusters.iter().map(size).sum()
    }

    /// Calls `write` once for each run of clusters that are neighbours on the disk.
    pub fn unpack(
        &self,
        buffer: &mut Buffer,
        mut write: impl FnMut(u64, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let size = self.header.cluster_size();
        let mut unpacker = Unpacker::new(self.header.codec).map_err(Error::Read)?;
        for run in self.clusters.chunk_by(|one, next| one.guest + size as u64 == next.guest) {
            buffer.resize(run.len() * size);
            for (cluster, output) in run.iter().zip(buffer.chunks_exact_mut(size)) {
                if unpacker.unpack(&self.packed[cluster.bytes.clone()], output) != Some(size) {
                    let guest = cluster.guest;
                    return Err(Error::damaged(format!(
                        "the compressed cluster for byte {guest} is broken or cut short"
                    )));
                }
            }
            write(run[0].guest, &buffer[..at_most(self.rest_of_disk(&run[0]), buffer.len())])?;
        }
        Ok(())
    }

    /// The last cluster may reach past the end of the virtual disk.
    fn rest_of_disk(&self, cluster: &Cluster) -> u64 {
        self.header.virtual_size - cluster.guest
    }
}

impl Unpacker {
    fn new(codec: Codec) -> std::io::Result<Self> {
        Ok(match codec {
            // The specification says zlib, but QEMU writes no zlib header.
            Codec::Deflate => Self::Deflate(Decompress::new(false)),
            Codec::Zstd => {
                let mut decoder = Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_BITS))?;
                Self::Zstd(decoder)
            }
        })
    }

    /// Stops when `output` is full, and returns how much of it is.
    fn unpack(&mut self, input: &[u8], output: &mut [u8]) -> Option<usize> {
        match self {
            Self::Deflate(state) => {
                state.reset(false);
                state.decompress(input, output, FlushDecompress::Finish).ok()?;
                state.total_out().try_into().ok()
            }
            Self::Zstd(decoder) => {
                decoder.reinit().ok()?;
                let size = output.len();
                let mut input = InBuffer::around(input);
                let mut output = OutBuffer::around(output);
                // A cluster may be several frames, and each call ends with a frame.
                while output.pos() < size && input.pos() < input.src.len() {
                    decoder.run(&mut input, &mut output).ok()?;
                }
                Some(output.pos())
            }
        }
    }
}
