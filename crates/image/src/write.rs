//! The order of a write: check all that can be checked, wipe, copy, verify, and only then make the
//! disk bootable.

use std::ops::ControlFlow;

use crate::{
    Compression, Contents, Digest, Disk, DiskState, Error, Failure, Format, LastPartition, MIB,
    Source, Table,
    disk::{Staged, inspect, wipe_ends},
    pipeline::{self, BLOCK_SIZE, Output},
    qcow2,
    stream::Stream,
    table::Patch,
};

/// Enough to tell every format.
const SNIFF_SIZE: usize = 512;

#[derive(Clone, Default)]
pub struct Options {
    pub digest: Option<Digest>,
    /// Allows a disk that is not blank.
    pub erase: bool,
    /// Written with the image, before the disk can boot.
    pub last_partition: Option<LastPartition>,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// Bytes of the source, as it is stored.
    pub read: u64,
    pub source_size: Option<u64>,
    /// Bytes of the disk, zeros included.
    pub written: u64,
    /// A compressed raw image does not tell.
    pub image_size: Option<u64>,
}

#[derive(Debug)]
pub struct Written {
    pub format: Format,
    pub compression: Option<Compression>,
    /// Of the image, unpacked.
    pub size: u64,
    /// As it now is on the disk.
    pub table: Option<Table>,
}

/// A write that has passed every check that needs no writing. The disk is still unchanged.
pub struct Prepared<'a> {
    image: Image,
    disk: &'a dyn Disk,
    old_contents: Contents,
    options: &'a Options,
}

struct Image {
    stream: Stream,
    layout: Layout,
    size: Option<u64>,
    table: Option<Table>,
}

enum Layout {
    /// With the first block, which has been read.
    Raw(Vec<u8>),
    Qcow2(qcow2::Map),
}

/// Writes the image to the start of the disk, and stretches its GPT to the end.
///
/// `progress` is called on this thread, about once for each MiB.
pub fn write(
    source: Source,
    disk: &dyn Disk,
    options: &Options,
    mut progress: impl FnMut(Progress),
) -> Result<Written, Failure> {
    prepare(source, disk, options)?.write(|now| {
        progress(now);
        ControlFlow::Continue(())
    })
}

/// The first half of [`write()`], which only reads.
pub fn prepare<'a>(
    source: Source,
    disk: &'a dyn Disk,
    options: &'a Options,
) -> Result<Prepared<'a>, Failure> {
    let unchanged = |error| Failure { error, disk: DiskState::Unchanged };
    let old_contents = inspect(disk).map_err(unchanged)?;
    if !options.erase && !matches!(old_contents, Contents::Blank) {
        return Err(unchanged(Error::NotBlank(old_contents)));
    }
    let image = Image::open(source, disk, options).map_err(unchanged)?;
    Ok(Prepared { image, disk, old_contents, options })
}

impl Prepared<'_> {
    /// The image's own, which no digest has vouched for yet.
    pub fn table(&self) -> Option<&Table> {
        self.image.table.as_ref()
    }

    /// The second half of [`write()`]. `progress` may cancel it, until the disk is made bootable.
    pub fn write(
        self,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Written, Failure> {
        let Self { image, disk, old_contents, options } = self;
        let outcome = wipe_ends(disk)
            .and_then(|()| old_contents.wipe_partitions(disk))
            .and_then(|()| image.write(disk, options, &mut progress));
        outcome.map_err(|error| {
            // The failure may have come while the ends were being written.
            let is_wiped = wipe_ends(disk).is_ok();
            Failure {
                error,
                disk: if is_wiped { DiskState::Unbootable } else { DiskState::Unknown },
            }
        })
    }
}

impl Image {
    fn open(source: Source, disk: &dyn Disk, options: &Options) -> Result<Self, Error> {
        let mut stream = Stream::open(source)?;
        let image = match Format::detect(&read_start(&mut stream, SNIFF_SIZE)?)? {
            Format::Raw => {
                stream.restart(options.digest.as_ref())?;
                let head = read_start(&mut stream, MIB)?;
                let size = if head.len() < MIB { Some(head.len() as u64) } else { stream.size() };
                let table = check(&head, size, disk, options)?;
                Self { stream, layout: Layout::Raw(head), size, table }
            }
            Format::Qcow2 => {
                let map = qcow2::Map::read(&mut stream, disk.size())?;
                let size = Some(map.virtual_size());
                let table = check(&map.read_head(&mut stream)?, size, disk, options)?;
                stream.restart(options.digest.as_ref())?;
                Self { stream, layout: Layout::Qcow2(map), size, table }
            }
        };
        // Made only to learn now whether they can be.
        patches(image.table.as_ref(), disk, options)?;
        Ok(image)
    }

    fn write(
        self,
        disk: &dyn Disk,
        options: &Options,
        progress: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Written, Error> {
        let Self { mut stream, layout, size: image_size, .. } = self;
        let mut report = |stream: &Stream, output: &Output| {
            let flow = progress(Progress {
                read: stream.source_position(),
                source_size: stream.source_size(),
                written: output.written(),
                image_size,
            });
            if flow.is_break() { Err(Error::Cancelled) } else { Ok(()) }
        };
        let staged = Staged::new(disk);
        let size = pipeline::run(&staged, |output| {
            match &layout {
                Layout::Raw(head) => copy_raw(head, &mut stream, output, &mut report)?,
                Layout::Qcow2(map) => map.copy(&mut stream, output, &mut report)?,
            }
            report(&stream, output)?;
            Ok(output.written())
        })?;

        // Again, since only now is the head verified and the size certain.
        let table = check(&staged.head(), Some(size), disk, options)?;
        for patch in patches(table.as_ref(), disk, options)? {
            staged.write_at(patch.offset, &patch.bytes)?;
        }
        let table = Table::parse(&staged.head())?;
        staged.commit()?;
        let format = match layout {
            Layout::Raw(_) => Format::Raw,
            Layout::Qcow2(_) => Format::Qcow2,
        };
        Ok(Written { format, compression: stream.compression(), size, table })
    }
}

fn read_start(stream: &mut Stream, limit: usize) -> Result<Vec<u8>, Error> {
    let mut start = vec![0; limit];
    let count = stream.fill(&mut start)?;
    start.truncate(count);
    Ok(start)
}

fn copy_raw(
    head: &[u8],
    stream: &mut Stream,
    output: &mut Output,
    report: &mut dyn FnMut(&Stream, &Output) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut block = output.buffer(head.len());
    block.copy_from_slice(head);
    while !block.is_empty() {
        output.write(output.written(), block)?;
        report(stream, output)?;
        block = output.buffer(BLOCK_SIZE);
        let count = stream.fill(&mut block)?;
        block.resize(count);
    }
    stream.finish()
}

/// What fits the image's table to the disk.
fn patches(table: Option<&Table>, disk: &dyn Disk, options: &Options) -> Result<Vec<Patch>, Error> {
    match (table, &options.last_partition) {
        (Some(table), last) => table.fit(disk.size(), last.as_ref()),
        (None, Some(last)) => Err(last.no_place("has no partition table")),
        (None, None) => Ok(Vec::new()),
    }
}

/// Whether an image that starts with `head` suits the disk. Returns its partition table.
fn check(
    head: &[u8],
    size: Option<u64>,
    disk: &dyn Disk,
    options: &Options,
) -> Result<Option<Table>, Error> {
    let table = Table::parse(head)?;
    if let (Some(table), Some(sector_size)) = (&table, disk.sector_size())
        && table.sector_size() != sector_size
    {
        return Err(Error::SectorSize { image: table.sector_size(), disk: sector_size });
    }
    let described = table.as_ref().map_or(0, Table::described_size);
    let needed = described.max(size.unwrap_or(0));
    if needed > disk.size() {
        return Err(Error::TooLarge { needed, available: disk.size() });
    }
    // Nothing else shows that a raw file was cut. Some are published without their empty end,
    // though, and a digest tells those apart.
    if let Some(size) = size
        && size < described
        && options.digest.is_none()
    {
        return Err(Error::ShorterThanTable { size, described });
    }
    Ok(table)
}
