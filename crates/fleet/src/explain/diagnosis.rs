//! Where a boot stands, by its events and by what its installer has said.

use firstlight_model::{
    Event, Step,
    timeline::{Diagnosis, State},
};
use jiff::{SignedDuration, Timestamp};

use crate::{
    attempt::{Attempt, AttemptState},
    membership::Membership,
};

/// An attempt that is silent for this long has gone quiet. Its installer may still go on after it.
const QUIET_TIMEOUT: SignedDuration = SignedDuration::from_mins(3);

/// `events` are oldest first.
pub fn diagnose(events: &[Event], machine: &Membership<'_>, now: Timestamp) -> Diagnosis {
    let mut found = Diagnosis::of(events, Some(&machine.record_with_boot()), now);
    // A guest that has come up may be refused afterwards, as when its ticket has expired.
    if let Some(last) = events.last().filter(|last| last.refused && last.step >= Step::Metadata) {
        (found.state, found.step) = (State::Refused, Some(last.step));
        found.cause = Some(last.detail.clone());
    }
    match machine.attempt() {
        Some(attempt) => with_attempt(found, &attempt, machine.install().is_some(), now),
        None => found,
    }
}

/// `installs` says that it is our own installer that runs.
fn with_attempt(
    mut found: Diagnosis,
    attempt: &Attempt,
    installs: bool,
    now: Timestamp,
) -> Diagnosis {
    let last_words = attempt.message.as_deref().unwrap_or("(no message)");
    if attempt.state == AttemptState::Failed && found.state != State::Up {
        found.cause = Some(format!("Its installer reported a failure: {last_words}"));
        return Diagnosis { state: State::Stopped, at: attempt.changed_at, ..found };
    }
    let is_under_way = attempt.state.awaits_phone_home() && attempt.state != AttemptState::Armed;
    if !is_under_way || found.state == State::Refused {
        return found;
    }
    found.at = found.at.max(attempt.changed_at);
    let silence = found.at.map_or(SignedDuration::ZERO, |at| now.duration_since(at));
    if silence < QUIET_TIMEOUT {
        return Diagnosis { state: State::Booting, cause: None, ..found };
    }
    let reason = match attempt.state {
        AttemptState::Booting if installs && found.step == Some(Step::Initrd) => {
            "The RAM system was started, and has not called. Its console says why: it names a NIC \
             that has no driver, or no link, or no lease. It needs 512 MB of memory."
                .to_owned()
        }
        AttemptState::Booting | AttemptState::Installing if installs => format!(
            "The machine may have lost its power or its network. Restart it, and the install \
             starts again. Its installer last said: {last_words}"
        ),
        AttemptState::Installed if installs => {
            "Its disk is written, and the system there has not phoned home. Check on its console \
             that it boots from that disk, and that the image has cloud-init and a driver for its \
             NIC. Debian's `nocloud` and `genericcloud` images do not; take `generic`."
                .to_owned()
        }
        AttemptState::Installing => {
            format!("Its installer may be slow, or wait at a prompt. It last said: {last_words}")
        }
        AttemptState::Installed => "It reported `installed`, and has not phoned home since. Check \
                                    that it boots from its disk, and that the system there has \
                                    our cloud.cfg or calls /phone-home."
            .to_owned(),
        _ => found.cause.take().unwrap_or_default(),
    };
    let minutes = silence.as_mins();
    let cause = format!("The attempt has gone quiet: nothing for {minutes} minutes. {reason}");
    Diagnosis { state: State::Stopped, cause: Some(cause.trim_end().to_owned()), ..found }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attempt_goes_quiet_three_minutes_after_its_last_sign() {
        let at = |second| Timestamp::from_second(second).unwrap();
        for (state, now, expected, words) in [
            (AttemptState::Installing, 679, State::Booting, ""),
            (AttemptState::Installing, 680, State::Stopped, "quiet: nothing for 3 minutes. Its"),
            (AttemptState::Installing, 900, State::Stopped, "It last said: partitioning"),
            (AttemptState::Booting, 900, State::Stopped, "nothing has asked for metadata"),
            (AttemptState::Installed, 900, State::Stopped, "has not phoned home since"),
            (AttemptState::Failed, 501, State::Stopped, "a failure: partitioning"),
        ] {
            let message = Some("partitioning".into());
            let attempt =
                Attempt { changed_at: Some(at(500)), message, ..Attempt::new("p", state) };
            let events = [Event::new(at(0), Step::Initrd, "")];
            let found =
                with_attempt(Diagnosis::of(&events, None, at(now)), &attempt, false, at(now));
            assert_eq!(found.state, expected, "{state} at {now}");
            assert!(found.cause.as_deref().unwrap_or_default().contains(words), "{found:?}");
        }
    }
}
