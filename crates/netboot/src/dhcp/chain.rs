//! Stops a machine from loading iPXE forever, when the loader itself cannot run our script.

use std::time::{Duration, Instant};

use firstlight_model::Mac;
use quick_cache::sync::Cache;

use crate::Refusal;

const MAX_ROUNDS: u8 = 3;

/// A machine that stays away this long starts afresh.
const MEMORY: Duration = Duration::from_secs(120);

pub struct Chainloads(Cache<Mac, Rounds>);

#[derive(Clone, Copy)]
struct Rounds {
    count: u8,
    xid: [u8; 4],
    latest: Instant,
}

impl Default for Chainloads {
    fn default() -> Self {
        Self(Cache::new(16_384))
    }
}

impl Chainloads {
    /// Counts one more iPXE that needs another. Packets of one transaction count once.
    pub fn count(&self, mac: Mac, xid: [u8; 4], now: Instant) -> Result<(), Refusal> {
        let count = match self.0.get(&mac).filter(|rounds| now - rounds.latest < MEMORY) {
            Some(rounds) => rounds.count + u8::from(rounds.xid != xid),
            None => 1,
        };
        if count > MAX_ROUNDS {
            return Err(Refusal::new(format!(
                "it has loaded iPXE {MAX_ROUNDS} times and still cannot run a script; \
                 use a loader that is built with HTTP and can start Linux"
            )));
        }
        self.0.insert(mac, Rounds { count, xid, latest: now });
        Ok(())
    }

    pub fn forget(&self, mac: Mac) {
        self.0.remove(&mac);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fourth_round_is_refused_until_the_machine_has_rested() {
        let (chainloads, mac, now) = (Chainloads::default(), Mac([2; 6]), Instant::now());
        let allowed = [1, 1, 2, 3, 3, 4].map(|xid| chainloads.count(mac, [xid; 4], now).is_ok());
        assert_eq!(allowed, [true, true, true, true, true, false]);
        assert!(chainloads.count(Mac([4; 6]), [4; 4], now).is_ok());
        assert!(chainloads.count(mac, [5; 4], now + MEMORY).is_ok());
    }
}
