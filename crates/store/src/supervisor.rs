//! Starts the threads that the store cannot do without, and tells when one has panicked.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    thread::{self, JoinHandle},
};

use tokio::sync::watch;

/// Holds the name of a thread that has panicked.
#[derive(Clone, Default)]
pub(crate) struct Supervisor(watch::Sender<Option<&'static str>>);

impl Supervisor {
    pub fn spawn(
        &self,
        name: &'static str,
        work: impl FnOnce() + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let panicked = self.0.clone();
        thread::Builder::new().name(name.into()).spawn(move || {
            // The panic hook has printed the cause by then.
            if panic::catch_unwind(AssertUnwindSafe(work)).is_err() {
                tracing::error!(thread = name, "a thread of the store has panicked");
                panicked.send_replace(Some(name));
            }
        })
    }

    pub fn has_failed(&self) -> bool {
        self.0.borrow().is_some()
    }

    /// Waits for a panic, and gives the thread's name. Never ends if the store closes without one.
    pub fn failure(&self) -> impl Future<Output = &'static str> + Send + use<> {
        let mut panicked = self.0.subscribe();
        async move {
            let name = panicked.wait_for(Option::is_some).await.ok().and_then(|name| *name);
            match name {
                Some(name) => name,
                None => std::future::pending().await,
            }
        }
    }
}
