//! The compressions of packages, indexes, modules and firmware, told by the name's suffix.

use std::{
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

use liblzma::stream::{CONCATENATED, Stream};

use crate::error::invalid;

pub const SUFFIXES: [&str; 3] = [".xz", ".zst", ".gz"];

/// Twice what `xz -9` needs. zstd's own default limit is the same.
const MAX_XZ_MEMORY: u64 = 128 << 20;

/// The name that a file has once it is decompressed.
pub fn plain_name(name: &str) -> &str {
    SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(name)
}

/// Fails after `limit` bytes of output, so that a small file cannot fill memory or a disk.
pub fn reader<'a>(name: &str, input: impl Read + 'a, limit: u64) -> io::Result<impl Read + 'a> {
    let input = BufReader::with_capacity(64 << 10, input);
    let inner: Box<dyn Read> = match &name[plain_name(name).len()..] {
        ".xz" => {
            let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY, CONCATENATED)?;
            Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
        }
        ".zst" => Box::new(zstd::Decoder::with_buffer(input)?),
        ".gz" => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        _ => Box::new(input),
    };
    Ok(Limited { inner, limit, count: 0 })
}

pub fn read_file(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    reader(&path.to_string_lossy(), File::open(path)?, limit)?.read_to_end(&mut content)?;
    Ok(content)
}

/// Unlike [`Read::take`], it does not pass off a part as the whole.
struct Limited<R> {
    inner: R,
    limit: u64,
    count: u64,
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.count += length as u64;
        if self.count > self.limit {
            return Err(invalid(format!("it unpacks to more than {} bytes", self.limit)));
        }
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(name: &str, input: &[u8], limit: u64) -> io::Result<Vec<u8>> {
        let mut output = Vec::new();
        reader(name, input, limit)?.read_to_end(&mut output)?;
        Ok(output)
    }

    #[test]
    fn a_stream_is_read_whole_or_not_at_all() {
        let plain = [7; 5000];
        let mut gzip = Vec::new();
        flate2::read::GzEncoder::new(&plain[..], Default::default())
            .read_to_end(&mut gzip)
            .unwrap();
        for (name, packed) in [
            ("a.xz", liblzma::encode_all(&plain[..], 1).unwrap()),
            ("a.zst", zstd::encode_all(&plain[..], 1).unwrap()),
            ("a.gz", gzip),
        ] {
            assert_eq!(read(name, &packed, 5000).unwrap(), plain);
            assert!(read(name, &packed, 4999).is_err(), "{name} over the limit");
            assert!(read(name, &packed[..packed.len() - 1], 5000).is_err(), "{name} cut short");
        }
    }
}
