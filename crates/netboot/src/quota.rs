//! Limits what one caller may have under way, so that it cannot take every place from the others.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use parking_lot::Mutex;

type Counts<K> = Arc<Mutex<HashMap<K, usize>>>;

pub struct Quota<K> {
    counts: Counts<K>,
    limit: usize,
}

/// Counts against its caller until it is dropped.
pub struct QuotaPermit<K: Eq + Hash> {
    counts: Counts<K>,
    caller: K,
}

impl<K: Clone + Eq + Hash> Quota<K> {
    /// `limit` is for each caller, and at least 1.
    pub fn new(limit: usize) -> Self {
        Self { counts: Arc::default(), limit }
    }

    pub fn try_acquire(&self, caller: K) -> Option<QuotaPermit<K>> {
        let mut counts = self.counts.lock();
        let count = counts.entry(caller.clone()).or_default();
        if *count >= self.limit {
            return None;
        }
        *count += 1;
        Some(QuotaPermit { counts: Arc::clone(&self.counts), caller })
    }
}

impl<K: Eq + Hash> Drop for QuotaPermit<K> {
    fn drop(&mut self) {
        let mut counts = self.counts.lock();
        match counts.get_mut(&self.caller) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = counts.remove(&self.caller),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_caller_has_its_own_limit_and_leaves_nothing_behind() {
        let quota = Quota::new(2);
        let mut permits = ["a", "a", "a", "b"].map(|caller| quota.try_acquire(caller));
        assert_eq!(permits.each_ref().map(Option::is_some), [true, true, false, true]);
        permits[0] = None;
        assert!(quota.try_acquire("a").is_some());
        drop(permits);
        assert!(quota.counts.lock().is_empty());
    }
}
