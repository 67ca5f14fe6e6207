//! A disk that records what is done to it, and fails on demand.

use std::{io, ops::Range, sync::Mutex};

use firstlight_image::Disk;

use super::MIB;

/// What a used disk is full of, so that a byte which was never written shows.
pub const OLD: u8 = 0xa5;

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    Write(Range<usize>),
    Zero(Range<usize>),
    Flush,
}

pub struct MemoryDisk {
    pub sector_size: Option<u32>,
    /// The calls that fail, counted from 0. A write that fails has still changed the bytes.
    pub failing: Range<usize>,
    bytes: Mutex<Vec<u8>>,
    calls: Mutex<Vec<Call>>,
}

impl MemoryDisk {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self { sector_size: Some(512), failing: 0..0, bytes: bytes.into(), calls: Mutex::default() }
    }

    pub fn used(size: usize) -> Self {
        Self::holding(vec![OLD; size])
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.bytes.lock().unwrap().clone()
    }

    pub fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    pub fn has_zero_ends(&self) -> bool {
        let bytes = self.bytes.lock().unwrap();
        let zeros = vec![0; MIB.min(bytes.len())];
        bytes.starts_with(&zeros) && bytes.ends_with(&zeros)
    }

    fn record(&self, call: Call) -> io::Result<()> {
        let mut calls = self.calls.lock().unwrap();
        let fails = self.failing.contains(&calls.len());
        calls.push(call);
        if fails { Err(io::Error::other("injected fault")) } else { Ok(()) }
    }
}

impl Disk for MemoryDisk {
    fn size(&self) -> u64 {
        self.bytes.lock().unwrap().len() as u64
    }

    fn sector_size(&self) -> Option<u32> {
        self.sector_size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self.bytes.lock().unwrap()[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        self.bytes.lock().unwrap()[range.clone()].copy_from_slice(bytes);
        self.record(Call::Write(range))
    }

    fn zero(&self, range: Range<u64>) -> io::Result<()> {
        let range = range.start as usize..range.end as usize;
        self.record(Call::Zero(range.clone()))?;
        self.bytes.lock().unwrap()[range.clone()].copy_from_slice(&vec![0; range.len()]);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.record(Call::Flush)
    }
}
