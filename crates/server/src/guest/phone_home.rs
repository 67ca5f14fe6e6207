//! `POST /phone-home`, a guest's only write.

use std::{convert::Infallible, sync::Arc};

use firstlight_model::Record;
use jiff::{SignedDuration, Timestamp};
use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use uuid::Uuid;

use super::Call;
use crate::reply::{self, Refusal, Reply};

/// A guest that calls in a loop, or on many connections, gets one write to the disk in this time.
const INTERVAL: SignedDuration = SignedDuration::from_secs(1);
/// Forgetting a lock that is in use costs one more write, and no more than that.
const MAX_LOCKS: usize = 4096;

/// A lock for each instance that is phoning home, so that its calls take turns.
pub(crate) struct PhoneHomes(Cache<Uuid, Arc<Mutex<()>>>);

impl Default for PhoneHomes {
    fn default() -> Self {
        Self(Cache::new(MAX_LOCKS))
    }
}

impl Call<'_> {
    pub(super) async fn phone_home(&self) -> Reply {
        let id = self.admit().await?.instance.id;
        let Some(store) = &self.app.records.store else { return Ok(reply::empty()) };
        let locks = &self.app.phone_homes.0;
        let Ok(lock) = locks.get_or_insert_with(&id, || Ok::<_, Infallible>(Arc::default()));
        let _turn = lock.lock().await;
        // The call before this one may have written meanwhile.
        let record = self.identify().await?;
        if record.instance.id != id {
            return Err(Refusal::not_found());
        }
        if has_just_phoned_home(&record) {
            return Ok(reply::empty());
        }
        if !store.record_phone_home(id).await? {
            return Err(Refusal::not_found());
        }
        tracing::info!(%id, name = record.instance.name, "phoned home");
        Ok(reply::empty())
    }
}

/// After any other write, such as one that arms a `once`, the next call counts again.
fn has_just_phoned_home(record: &Record) -> bool {
    let Some(at) = record.phoned_home_at else { return false };
    at == record.updated_at && Timestamp::now().duration_since(at).abs() < INTERVAL
}
