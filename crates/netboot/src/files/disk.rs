//! Keeps file calls off the async workers, so that a slow disk holds up only those who read from it.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, IoSliceMut},
    ops::Deref,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::{JoinHandle, spawn_blocking},
};

/// Tokio's 512 blocking threads also serve the database and DNS. A disk that hangs gets no more.
const MAX_THREADS_PER_DISK: usize = 32;

/// Linux's default readahead. Pages come into the cache, and leave it, in runs about this long.
const PROBE_STRIDE: usize = 128 << 10;

/// One file system's share of the blocking threads.
#[derive(Clone)]
pub struct Disk(Arc<Semaphore>);

/// The right to one of a disk's threads.
pub struct DiskPermit(OwnedSemaphorePermit);

impl Default for Disk {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_THREADS_PER_DISK)))
    }
}

impl Disk {
    /// `device` is a file's `st_dev`. Files whose device is not known share one disk.
    pub fn of(device: Option<u64>) -> Self {
        static DISKS: LazyLock<Mutex<HashMap<Option<u64>, Disk>>> = LazyLock::new(Mutex::default);
        DISKS.lock().entry(device).or_default().clone()
    }

    pub async fn permit(self) -> io::Result<DiskPermit> {
        self.0.acquire_owned().await.map(DiskPermit).map_err(io::Error::other)
    }

    pub async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        Ok(self.clone().permit().await?.spawn(call).await?)
    }
}

impl DiskPermit {
    pub fn spawn<T: Send + 'static>(
        self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        spawn_blocking(move || {
            let result = call();
            drop(self.0);
            result
        })
    }
}

/// A file that is also closed off the workers. A close may wait for a network file system, or for
/// the blocks of a deleted file to be freed.
pub struct OpenFile {
    /// `None` only while it is dropped.
    file: Option<File>,
    pub disk: Disk,
}

impl OpenFile {
    pub fn new(file: File, disk: Disk) -> Arc<Self> {
        Arc::new(Self { file: Some(file), disk })
    }

    /// Whether these bytes can be read without waiting for the disk, judged by samples. False on a
    /// file system that cannot say, such as NFS or FUSE.
    pub fn is_in_memory(&self, offset: u64, length: usize) -> bool {
        let mut samples = (0..length).step_by(PROBE_STRIDE).chain(length.checked_sub(1));
        samples.all(|sample| {
            let mut byte = [0];
            let buffers = &mut [IoSliceMut::new(&mut byte)];
            preadv2(&**self, buffers, offset + sample as u64, ReadWriteFlags::NOWAIT) == Ok(1)
        })
    }
}

impl Deref for OpenFile {
    type Target = File;

    fn deref(&self) -> &File {
        self.file.as_ref().expect("only `drop` takes the file")
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Ok(runtime) = Handle::try_current() {
            let (file, disk) = (self.file.take(), self.disk.clone());
            runtime.spawn(async move { disk.run(|| drop(file)).await });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::OnceLock;

    use futures_util::{FutureExt, future::join_all};

    use super::*;

    #[tokio::test]
    async fn a_disk_that_hangs_leaves_threads_for_the_others() {
        static RECOVERY: OnceLock<()> = OnceLock::new();
        let slow = Disk::default();
        let mut reads =
            join_all((0..1000).map(|_| tokio::task::unconstrained(slow.run(|| RECOVERY.wait()))));
        assert!((&mut reads).now_or_never().is_none());
        assert_eq!(Disk::default().run(|| 7).await.unwrap(), 7);
        RECOVERY.set(()).unwrap();
        assert!(reads.await.iter().all(Result::is_ok));
    }
}
