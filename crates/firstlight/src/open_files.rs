//! The limit on open files. Each connection and each tap takes one, and the usual limit is 1,024.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Descriptors kept back from connections, for the database and for lookups.
const RESERVED_DESCRIPTORS: u64 = 256;

/// Raises it as far as it goes, and returns it.
pub fn raise_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Raises the limit, and returns how much of it connections may take.
pub fn for_connections() -> usize {
    let limit = raise_limit();
    (limit - RESERVED_DESCRIPTORS.min(limit / 2)).try_into().unwrap_or(usize::MAX)
}
