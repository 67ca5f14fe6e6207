//! The source with its compression taken off, and its digest taken on the way.

use std::{
    cell::RefCell,
    io::{self, BufReader, Read},
    rc::Rc,
};

use crate::{Compression, Digest, Error, MIB, Source, bytes::fill, digest::Verifier};

const READ_SIZE: usize = 128 << 10;
/// A decoder holds as much of its output as the stream asks for, so that needs a limit. This one
/// is zstd's own default, and takes in every preset of zstd and xz.
const MAX_WINDOW_BITS: u32 = 27;
const RECOMPRESS: &str = "compress it with a window or dictionary of at most 128 MiB";

pub struct Stream {
    input: Input,
    compression: Option<Compression>,
    decoder: Box<dyn Read>,
    position: u64,
}

/// The stored bytes. A decoder owns its reader, and we must still reach that, so it is shared.
#[derive(Clone)]
struct Input(Rc<RefCell<InputState>>);

struct InputState {
    source: Source,
    position: u64,
    verifier: Option<Verifier>,
    /// The source's first bytes, so that looking at them again takes no new request.
    start: Vec<u8>,
}

impl Stream {
    pub fn open(mut source: Source) -> Result<Self, Error> {
        let mut start = vec![0; READ_SIZE];
        let count = source.fill(&mut start)?;
        start.truncate(count);
        let compression = Compression::detect(&start);
        let state = InputState { source, position: 0, verifier: None, start };
        let input = Input(Rc::new(RefCell::new(state)));
        let decoder = decoder(compression, input.clone()).map_err(Error::Read)?;
        Ok(Self { input, compression, decoder, position: 0 })
    }

    pub fn compression(&self) -> Option<Compression> {
        self.compression
    }

    /// Known beforehand only without compression.
    pub fn size(&self) -> Option<u64> {
        if self.compression.is_some() { None } else { self.source_size() }
    }

    pub fn source_size(&self) -> Option<u64> {
        self.input.0.borrow().source.size()
    }

    pub fn source_position(&self) -> u64 {
        self.input.0.borrow().position
    }

    /// Goes back to the start. With a digest, every byte from then on is read and hashed, even
    /// where the caller seeks forward.
    pub fn restart(&mut self, digest: Option<&Digest>) -> Result<(), Error> {
        self.input.seek(0)?;
        self.input.0.borrow_mut().verifier = digest.map(Verifier::new);
        self.decoder = decoder(self.compression, self.input.clone()).map_err(Error::Read)?;
        self.position = 0;
        Ok(())
    }

    /// Going back in a compressed stream means decoding it again from its start.
    pub fn seek(&mut self, offset: u64) -> Result<(), Error> {
        let is_hashing = self.input.0.borrow().verifier.is_some();
        if self.compression.is_none() && !is_hashing {
            self.input.seek(offset)?;
            self.position = offset;
            return Ok(());
        }
        if offset < self.position {
            // That would hash some bytes twice.
            assert!(!is_hashing, "a verified pass only goes forward");
            self.restart(None)?;
        }
        self.skip(offset - self.position)?;
        if self.position < offset { Err(Error::Truncated) } else { Ok(()) }
    }

    /// Fills `buffer`, unless the stream ends first.
    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        let count = fill(&mut self.decoder, buffer).map_err(decoder_error)?;
        self.position += count as u64;
        Ok(count)
    }

    pub fn read_exact(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        if self.fill(buffer)? < buffer.len() { Err(Error::Truncated) } else { Ok(()) }
    }

    /// Reads to the end, where the compression has its own checksum, and checks the digest.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.skip(u64::MAX)?;
        io::copy(&mut self.input, &mut io::sink()).map_err(decoder_error)?;
        self.input.0.borrow_mut().verifier.take().map_or(Ok(()), Verifier::finish)
    }

    fn skip(&mut self, count: u64) -> Result<(), Error> {
        let mut unwanted = self.decoder.by_ref().take(count);
        self.position += io::copy(&mut unwanted, &mut io::sink()).map_err(decoder_error)?;
        Ok(())
    }
}

/// Each of these goes on through streams that were joined, as parallel compressors write them.
fn decoder(compression: Option<Compression>, input: Input) -> io::Result<Box<dyn Read>> {
    let Some(compression) = compression else { return Ok(Box::new(input)) };
    let input = BufReader::with_capacity(READ_SIZE, input);
    Ok(match compression {
        Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        Compression::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
        Compression::Xz => {
            use liblzma::{bufread::XzDecoder, stream};
            // liblzma counts its own state too.
            let limit = (1 << MAX_WINDOW_BITS) + MIB as u64;
            let state = stream::Stream::new_stream_decoder(limit, stream::CONCATENATED)?;
            Box::new(XzDecoder::new_stream(input, state))
        }
        Compression::Zstd => {
            let mut decoder = zstd::Decoder::with_buffer(input)?;
            decoder.window_log_max(MAX_WINDOW_BITS)?;
            Box::new(decoder)
        }
    })
}

fn decoder_error(error: io::Error) -> Error {
    let xz = error.get_ref().and_then(|inner| inner.downcast_ref());
    // The zstd crate passes on only the library's text.
    let is_over_limit = matches!(xz, Some(liblzma::stream::Error::MemLimit))
        || error.to_string().contains("requires too much memory");
    if is_over_limit {
        return Error::unsupported("takes too much memory to decompress", RECOMPRESS);
    }
    Error::from_decoder(error)
}

impl Input {
    fn seek(&self, offset: u64) -> Result<(), Error> {
        let state = &mut *self.0.borrow_mut();
        state.position = offset;
        state.source.seek(offset.max(state.start.len() as u64))
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let state = &mut *self.0.borrow_mut();
        let kept = usize::try_from(state.position).ok().and_then(|at| state.start.get(at..));
        let count = match kept {
            Some(mut kept) if !kept.is_empty() => kept.read(buffer)?,
            _ => state.source.fill(buffer).map_err(io::Error::other)?,
        };
        state.position += count as u64;
        if let Some(verifier) = &mut state.verifier {
            verifier.update(&buffer[..count]);
        }
        Ok(count)
    }
}
