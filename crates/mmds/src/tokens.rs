//! One VM's session tokens. The key exists only in memory, and only for this VM.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{Duration, Instant},
};

use firstlight_dialects::token::{CryptoError, Sealer};
use jiff::Timestamp;

pub struct Tokens {
    sealer: Sealer,
    /// Tokens are bound to this.
    generation: AtomicU64,
    /// Expiry counts from here, so that setting the host's clock changes no token's life.
    epoch: Instant,
}

impl Tokens {
    pub fn new() -> Result<Self, CryptoError> {
        let sealer = Sealer::new(&Sealer::random_key()?)?;
        Ok(Self { sealer, generation: AtomicU64::new(0), epoch: Instant::now() })
    }

    pub fn issue(&self, now: Instant, life: Duration) -> Result<String, CryptoError> {
        self.sealer.token(&self.binding(), self.timestamp(now + life))
    }

    pub fn accepts(&self, token: &str, now: Instant) -> bool {
        self.sealer.accepts(token.as_bytes(), &self.binding(), self.timestamp(now))
    }

    pub fn revoke_all(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    fn binding(&self) -> [u8; 8] {
        self.generation.load(SeqCst).to_le_bytes()
    }

    fn timestamp(&self, time: Instant) -> Timestamp {
        Timestamp::UNIX_EPOCH.checked_add(time.duration_since(self.epoch)).unwrap_or(Timestamp::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_good_for_one_vm_until_it_expires_or_is_revoked() {
        let [ours, theirs] = [(); 2].map(|()| Tokens::new().unwrap());
        let (now, life) = (Instant::now(), Duration::from_secs(5));
        let token = ours.issue(now, life).unwrap();
        assert!(ours.accepts(&token, now + life - Duration::from_millis(1)));
        assert!(!ours.accepts(&token, now + life));
        assert!(!theirs.accepts(&token, now));
        ours.revoke_all();
        assert!(!ours.accepts(&token, now));
    }
}
