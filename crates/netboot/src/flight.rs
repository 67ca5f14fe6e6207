//! Lets everyone who wants the same thing at the same time share one piece of work.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;

type Table<K, V> = Arc<Mutex<HashMap<K, watch::Receiver<Option<V>>>>>;

pub struct Flights<K, V>(Table<K, V>);

/// The worker's end. Until it is dropped, newcomers join this flight and start no other.
pub struct Flight<K: Eq + Hash, V> {
    table: Table<K, V>,
    key: K,
    result: watch::Sender<Option<V>>,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Clone + Eq + Hash, V: Clone> Flights<K, V> {
    /// Waits for the result of the flight for `key`; `None` if it ends without one. A new flight
    /// runs `work` as a task of its own, so that a caller who leaves takes nothing from the others.
    pub async fn join<F>(&self, key: K, work: impl FnOnce(Flight<K, V>) -> F) -> Option<V>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut new = None;
        let mut result = (self.0.lock().entry(key.clone()))
            .or_insert_with(|| new.insert(watch::Sender::new(None)).subscribe())
            .clone();
        if let Some(result) = new {
            tokio::spawn(work(Flight { table: Arc::clone(&self.0), key, result }));
        }
        result.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl<K: Eq + Hash, V> Flight<K, V> {
    /// Gives the result to those who wait, and to those who join while the work goes on.
    pub fn publish(&self, value: V) {
        self.result.send_replace(Some(value));
    }

    /// Closes the flight first, so that whoever sees the result and asks again gets a new one.
    pub fn finish(self, value: V) {
        let result = self.result.clone();
        drop(self);
        result.send_replace(Some(value));
    }
}

impl<K: Eq + Hash, V> Drop for Flight<K, V> {
    fn drop(&mut self) {
        self.table.lock().remove(&self.key);
    }
}
