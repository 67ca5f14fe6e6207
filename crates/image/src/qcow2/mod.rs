//! Reads [qcow2](https://www.qemu.org/docs/master/interop/qcow2.html) in two passes.
//!
//! A table may follow its data, so the first pass reads only the tables. The second goes through
//! the file from start to end, and sends each cluster to its place on the disk. So a download takes
//! one long request however scattered the clusters are, and the digest is of the very bytes that
//! were written. That pass also checks that the tables are those of the first.

mod batch;
mod header;
mod map;

pub use self::{batch::Batch, map::Map};
use self::{
    batch::Cluster,
    map::{Content, Extent},
};
use crate::{
    Error, MIB,
    bytes::at_most,
    pipeline::{BLOCK_SIZE, Buffer, Output},
    stream::Stream,
};

/// The largest cluster, and so the largest table.
const MAX_CLUSTER_SIZE: usize = 2 * MIB;
/// How often a long run of zeros reports progress.
const ZERO_STEP: usize = 128 * MIB;

impl Map {
    pub fn virtual_size(&self) -> u64 {
        self.header.virtual_size
    }

    /// The first MiB of the virtual disk, unverified.
    pub fn read_head(&self, stream: &mut Stream) -> Result<Vec<u8>, Error> {
        let size = at_most(self.virtual_size(), MIB);
        let mut head = vec![0; size];
        for extent in &self.extents {
            let (Content::Plain { guest } | Content::Compressed { guest }) = extent.content else {
                continue;
            };
            let rest = &mut head[at_most(guest, size)..];
            if rest.is_empty() {
                continue;
            }
            if let Content::Plain { .. } = extent.content {
                let length = at_most(extent.length, rest.len());
                stream.seek(extent.host)?;
                stream.read_exact(&mut rest[..length])?;
                continue;
            }
            let batch = self.read_batch(stream, &[*extent])?;
            batch.unpack(&mut Buffer::default(), |_, cluster| {
                let length = cluster.len().min(rest.len());
                rest[..length].copy_from_slice(&cluster[..length]);
                Ok(())
            })?;
        }
        Ok(head)
    }

    /// The second pass. `report` is called after each block.
    pub fn copy(
        &self,
        stream: &mut Stream,
        output: &mut Output,
        report: &mut dyn FnMut(&Stream, &Output) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut rest = &self.extents[..];
        while let Some(extent) = rest.first() {
            stream.seek(extent.host)?;
            let mut taken = 1;
            match extent.content {
                Content::Table { index } => {
                    let mut table = vec![0; at_most(extent.length, MAX_CLUSTER_SIZE)];
                    stream.read_exact(&mut table)?;
                    if !self.is_unchanged(index, &table) {
                        return Err(Error::Changed);
                    }
                }
                Content::Plain { guest } => {
                    for done in (0..extent.length).step_by(BLOCK_SIZE) {
                        let mut block = output.buffer(at_most(extent.length - done, BLOCK_SIZE));
                        stream.read_exact(&mut block)?;
                        output.write(guest + done, block)?;
                        report(stream, output)?;
                    }
                }
                Content::Compressed { .. } => {
                    let batch = self.read_batch(stream, rest)?;
                    taken = batch.clusters.len();
                    output.unpack(batch)?;
                    report(stream, output)?;
                }
            }
            rest = &rest[taken..];
        }
        // A slow disk takes long over these, and a server would hang up meanwhile.
        stream.finish()?;
        for range in &self.zeros {
            for start in range.clone().step_by(ZERO_STEP) {
                output.zero(start..range.end.min(start + ZERO_STEP as u64))?;
                report(stream, output)?;
            }
        }
        Ok(())
    }

    /// Reads a block's worth of the compressed clusters that `extents` starts with.
    fn read_batch(&self, stream: &mut Stream, extents: &[Extent]) -> Result<Batch, Error> {
        let mut batch = Batch { header: self.header, packed: Vec::new(), clusters: Vec::new() };
        for extent in extents.iter().take(BLOCK_SIZE.div_ceil(self.header.cluster_size())) {
            let Content::Compressed { guest } = extent.content else { break };
            let start = batch.packed.len();
            batch.packed.resize(start + at_most(extent.length, 2 * MAX_CLUSTER_SIZE), 0);
            stream.seek(extent.host)?;
            let count = stream.fill(&mut batch.packed[start..])?;
            batch.clusters.push(Cluster { guest, bytes: start..start + count });
        }
        Ok(batch)
    }
}
