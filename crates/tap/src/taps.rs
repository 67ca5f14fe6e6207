//! The handle on all attachments, and the task that follows interfaces as they come and go.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::watch, task::JoinHandle, time::Instant};

use crate::{
    Attachment, Error, Status,
    kernel::{Event, Events, Route},
    table::Table,
};

/// Tools such as libvirt delete the ingress qdisc in order to add their own, and fail if ours is
/// back before that.
const REPAIR_DELAY: Duration = Duration::from_millis(250);

pub struct Taps {
    table: Arc<Mutex<Table>>,
    follower: JoinHandle<()>,
    /// The follower holds the receiver, for as long as it runs.
    is_following: watch::Sender<()>,
}

impl Taps {
    /// Needs a tokio runtime. Privileges are needed only once a wanted interface exists.
    pub fn start() -> Result<Self, Error> {
        let events = Events::open().map_err(Error::Netlink)?;
        let table = Arc::new(Mutex::new(Table::new(Route::open().map_err(Error::Netlink)?)));
        let (is_following, held) = watch::channel(());
        let following = follow(events, table.clone());
        let follower = tokio::spawn(async move {
            let _held = held;
            following.await;
        });
        Ok(Self { table, follower, is_following })
    }

    /// Waits until the task that follows interfaces has panicked. No tap that appears after that
    /// is served or filtered, so the process should exit.
    pub async fn failure(&self) {
        self.is_following.closed().await;
    }

    /// Sets what is wanted on the interface of this name, now or whenever one appears. If that
    /// differs from what was wanted before, the open connections are reset.
    ///
    /// The wish stands even after an error, until [`Self::detach`].
    pub async fn attach(&self, name: &str, attachment: Attachment) -> Result<(), Error> {
        let name = name.to_owned();
        with(&self.table, move |table| table.attach(&name, attachment)).await
    }

    /// Resets the interface's connections and removes its filter.
    pub async fn detach(&self, name: &str) -> Result<(), Error> {
        let name = name.to_owned();
        with(&self.table, move |table| table.detach(&name)).await
    }

    pub async fn statuses(&self) -> HashMap<String, Status> {
        with(&self.table, |table| table.statuses()).await
    }

    /// Resets all connections before an exit. The filters stay, so that no request leaks onward.
    pub async fn stop(&self) {
        with(&self.table, Table::stop).await;
    }
}

impl Drop for Taps {
    fn drop(&mut self) {
        self.follower.abort();
    }
}

async fn with<T: Send + 'static>(
    table: &Arc<Mutex<Table>>,
    work: impl FnOnce(&mut Table) -> T + Send + 'static,
) -> T {
    let table = table.clone();
    match tokio::task::spawn_blocking(move || work(&mut table.lock())).await {
        Ok(result) => result,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and is about to drop the caller.
            Err(_) => std::future::pending().await,
        },
    }
}

async fn follow(events: Events, table: Arc<Mutex<Table>>) {
    let (mut repairs, mut repair_at) = (Vec::new(), Instant::now());
    loop {
        let due = tokio::select! {
            events = events.next() => {
                if repairs.is_empty() {
                    repair_at = Instant::now() + REPAIR_DELAY;
                }
                let (later, due): (Vec<_>, _) =
                    events.into_iter().partition(|e| matches!(e, Event::FilterRemoved { .. }));
                repairs.extend(later);
                due
            }
            () = tokio::time::sleep_until(repair_at), if !repairs.is_empty() => {
                std::mem::take(&mut repairs)
            }
        };
        if !due.is_empty() {
            with(&table, move |table| due.iter().for_each(|event| table.handle(event))).await;
        }
    }
}
