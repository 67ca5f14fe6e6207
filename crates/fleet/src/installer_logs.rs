//! Takes the lines that installers log. They are a guest's, and may hold anything.

use std::{convert::Infallible, sync::Arc, time::Duration};

use firstlight_model::controls;
use firstlight_store::Store;
use quick_cache::sync::Cache;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};
use uuid::Uuid;

use crate::{error::Error, machines::Guest};

/// One machine's batches are stored no more often. It is made to wait, so that none is lost.
const INTERVAL: Duration = Duration::from_millis(200);
const MAX_REMEMBERED_MACHINES: usize = 4096;

pub struct InstallerLogs {
    store: Option<Arc<Store>>,
    /// When each machine's next batch may be stored.
    turns: Cache<Uuid, Arc<Mutex<Instant>>>,
}

impl InstallerLogs {
    pub(crate) fn new(store: Option<Arc<Store>>) -> Self {
        Self { store, turns: Cache::new(MAX_REMEMBERED_MACHINES) }
    }

    /// An attempt that has ended may still log, since its last words are the ones that count.
    pub async fn append(&self, guest: &Guest, text: &str) -> Result<(), Error> {
        let attempt = guest.machine.membership().attempt();
        let attempt = attempt.and_then(|it| it.id).filter(|id| guest.attempt == Some(*id));
        let attempt = attempt.ok_or_else(|| Error::wrong_ticket(guest.attempt))?;
        let lines = text.lines().map(|line| line.trim_end().replace(controls::is_control, " "));
        let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
        let Some(store) = self.store.as_ref().filter(|_| !lines.is_empty()) else { return Ok(()) };

        let id = guest.machine.instance().id;
        let first = || Ok::<_, Infallible>(Arc::new(Mutex::new(Instant::now())));
        let Ok(turn) = self.turns.get_or_insert_with(&id, first);
        let mut due = turn.lock().await;
        sleep_until(*due).await;
        *due = Instant::now() + INTERVAL;
        Ok(store.append_log(id, attempt, lines.join("\n")).await?)
    }
}
