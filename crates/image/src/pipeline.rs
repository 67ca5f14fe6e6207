//! Hands blocks from the thread that reads the image to the threads that write it.
//!
//! The queue is short and buffers are reused, so memory does not grow with the image.

use std::{
    mem,
    num::NonZero,
    ops::{Deref, DerefMut, Range},
    sync::mpsc::{Receiver, SyncSender, sync_channel},
    thread,
};

use parking_lot::Mutex;

use crate::{
    Error, MIB,
    bytes::is_zero,
    disk::{ALIGNMENT, Staged},
    qcow2::Batch,
};

/// How much is read at once. A block is either written or zeroed, whole.
pub const BLOCK_SIZE: usize = MIB;
/// Two keep a disk busy while one of them waits. More help only to unpack qcow2's clusters.
const MIN_WORKERS: usize = 2;
const MAX_WORKERS: usize = 4;
const QUEUE_LENGTH: usize = 4;
/// Zeros are gathered up to this, so that a disk which must write them starts in good time.
const MAX_ZERO_RUN: u64 = 128 * MIB as u64;

/// Bytes that start at an address fit for direct I/O.
#[derive(Default)]
pub struct Buffer {
    memory: Vec<u8>,
    used: Range<usize>,
}

enum Job {
    Write(u64, Buffer),
    Zero(Range<u64>),
    Unpack(Batch),
}

/// The reading thread's end of the pipeline.
pub struct Output<'a> {
    shared: &'a Shared<'a>,
    jobs: SyncSender<Job>,
    zero_run: Range<u64>,
    written: u64,
}

struct Shared<'a> {
    disk: &'a Staged<'a>,
    jobs: Mutex<Receiver<Job>>,
    spare_buffers: Mutex<Vec<Buffer>>,
    outcome: Mutex<Outcome>,
}

#[derive(Default)]
struct Outcome {
    has_failed: bool,
    error: Option<Error>,
}

/// Runs `produce`, and returns when all that it sent has been written, or at the first error.
pub fn run<T>(
    disk: &Staged,
    produce: impl FnOnce(&mut Output) -> Result<T, Error>,
) -> Result<T, Error> {
    let (sender, receiver) = sync_channel(QUEUE_LENGTH);
    let shared = Shared {
        disk,
        jobs: Mutex::new(receiver),
        spare_buffers: Mutex::default(),
        outcome: Mutex::default(),
    };
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let value = thread::scope(|scope| {
        // The workers end when this is dropped.
        let mut output = Output { shared: &shared, jobs: sender, zero_run: 0..0, written: 0 };
        for _ in 0..cores.clamp(MIN_WORKERS, MAX_WORKERS) {
            thread::Builder::new().spawn_scoped(scope, || shared.work()).map_err(Error::Thread)?;
        }
        let value = produce(&mut output)?;
        output.end_zero_run()?;
        Ok(value)
    })?;
    shared.take_error().map(|()| value)
}

impl Output<'_> {
    /// How many bytes of the image have been sent.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// Its contents are left from earlier use.
    pub fn buffer(&self, length: usize) -> Buffer {
        let mut buffer = self.shared.spare_buffers.lock().pop().unwrap_or_default();
        buffer.resize(length);
        buffer
    }

    pub fn write(&mut self, offset: u64, buffer: Buffer) -> Result<(), Error> {
        let length = buffer.len() as u64;
        if is_zero(&buffer) {
            self.shared.spare_buffers.lock().push(buffer);
            return self.zero(offset..offset + length);
        }
        self.written += length;
        self.send(Job::Write(offset, buffer))
    }

    pub fn zero(&mut self, range: Range<u64>) -> Result<(), Error> {
        self.shared.disk.check_end(range.end)?;
        self.written += range.end - range.start;
        let run = &mut self.zero_run;
        if run.end == range.start && run.end - run.start < MAX_ZERO_RUN {
            run.end = range.end;
            return Ok(());
        }
        self.end_zero_run()?;
        self.zero_run = range;
        Ok(())
    }

    pub fn unpack(&mut self, batch: Batch) -> Result<(), Error> {
        self.written += batch.unpacked_size();
        self.send(Job::Unpack(batch))
    }

    fn end_zero_run(&mut self) -> Result<(), Error> {
        let run = mem::take(&mut self.zero_run);
        if run.is_empty() { Ok(()) } else { self.send(Job::Zero(run)) }
    }

    fn send(&self, job: Job) -> Result<(), Error> {
        // This cannot fail, since the receiver outlives us.
        _ = self.jobs.send(job);
        self.shared.take_error()
    }
}

impl Shared<'_> {
    fn work(&self) {
        let mut unpacked = Buffer::default();
        while let Some(job) = self.next_job() {
            // Jobs are still taken after a failure, or the reading thread could wait for ever.
            if self.outcome.lock().has_failed {
                continue;
            }
            if let Err(error) = self.perform(job, &mut unpacked) {
                let mut outcome = self.outcome.lock();
                outcome.has_failed = true;
                outcome.error.get_or_insert(error);
            }
        }
    }

    fn next_job(&self) -> Option<Job> {
        self.jobs.lock().recv().ok()
    }

    fn perform(&self, job: Job, unpacked: &mut Buffer) -> Result<(), Error> {
        match job {
            Job::Write(offset, buffer) => {
                self.disk.write_at(offset, &buffer)?;
                self.spare_buffers.lock().push(buffer);
                Ok(())
            }
            Job::Zero(range) => self.disk.zero(range),
            Job::Unpack(batch) => {
                batch.unpack(unpacked, |offset, bytes| self.disk.write_at(offset, bytes))
            }
        }
    }

    fn take_error(&self) -> Result<(), Error> {
        self.outcome.lock().error.take().map_or(Ok(()), Err)
    }
}

impl Buffer {
    /// Growing may lose the contents.
    pub fn resize(&mut self, length: usize) {
        if self.memory.len() < length + ALIGNMENT {
            self.memory = vec![0; length.max(BLOCK_SIZE) + ALIGNMENT];
        }
        let address = self.memory.as_ptr().addr();
        let start = address.next_multiple_of(ALIGNMENT) - address;
        self.used = start..start + length;
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.used.clone()]
    }
}
