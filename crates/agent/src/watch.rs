//! Keeps the files current, by long poll where the provider has one.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::{apply::Applier, log, providers::Candidate, source::Miss};

/// However fast a server claims that its data changes, it is asked no more often than this.
const SHORTEST_CYCLE: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(500);

/// While the provider is away the files stay as they are: an outage must not revoke anyone's key.
pub fn watch(candidate: &Candidate, applier: &mut Applier, interval: Duration) -> ! {
    let mut version = None;
    let mut last_miss = None;
    let mut retry = FIRST_RETRY;
    loop {
        let start = Instant::now();
        // The version is learnt before the data is read, so a change between the two is not lost.
        let waited = candidate.provider.wait_for_change(version.as_deref());
        let latest = waited.as_ref().ok().cloned().flatten();
        let fetched = candidate.provider.fetch();
        let is_applied = fetched.as_ref().is_ok_and(|source| applier.apply(candidate, source));
        let miss = fetched.err();
        log_outage(candidate, last_miss.as_ref(), miss.as_ref());

        let cycle = if miss.is_some() || waited.is_err() {
            let cycle = retry.min(interval);
            retry = cycle * 2;
            cycle
        } else {
            retry = FIRST_RETRY;
            // A server that ignores the query answers at once, with no version or the same one.
            let is_new = latest.is_some() && latest != version;
            if is_new && is_applied { SHORTEST_CYCLE } else { interval }
        };
        version = latest.filter(|_| is_applied);
        last_miss = miss;
        thread::sleep(cycle.saturating_sub(start.elapsed()));
    }
}

fn log_outage(candidate: &Candidate, before: Option<&Miss>, now: Option<&Miss>) {
    match now {
        _ if now == before => {}
        Some(miss) => log::error(format_args!("{}: {miss}; the files stay", candidate.name)),
        None => log::info(format_args!("{} answers again", candidate.name)),
    }
}
