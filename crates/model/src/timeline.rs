//! Reads a machine's events: where its last boot stands, and why it may have stopped.

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{Event, Record, Step};

/// A boot that is silent for this long has stopped. An installer may still go on after it.
const SILENCE_TIMEOUT: SignedDuration = SignedDuration::from_mins(3);
/// Firmware retries sooner than this, so a later request is a new boot.
const FIRMWARE_PAUSE: SignedDuration = SignedDuration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// Nothing has been heard from it.
    Unseen,
    Booting,
    /// It went silent part of the way.
    Stopped,
    Refused,
    /// Its firmware asked, and was left to its disk, as its record says.
    Disk,
    /// It has read its configuration, and has not phoned home.
    Configured,
    Up,
}

#[derive(Debug, PartialEq, Eq, Serialize, ToSchema)]
pub struct Diagnosis {
    pub state: State,
    /// The step that was refused, or else the furthest one reached.
    #[schema(value_type = Option<String>)]
    pub step: Option<Step>,
    /// When it was last heard from.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub at: Option<Timestamp>,
    /// Why it is likely to have got no further.
    pub cause: Option<String>,
}

/// Splits events, oldest first, into boots.
pub fn boots(events: &[Event]) -> Vec<&[Event]> {
    events.chunk_by(|before, after| !starts_a_boot(before, after)).collect()
}

/// iPXE asks for DHCP again after the loader, so not every step back is a new boot.
fn starts_a_boot(before: &Event, after: &Event) -> bool {
    let pause = after.at.duration_since(before.at);
    if after.step <= Step::Script {
        before.step > Step::Script || pause > FIRMWARE_PAUSE
    } else {
        // An installer takes its time, so only a guest that reads its metadata anew has restarted.
        after.step == Step::Metadata && before.step >= Step::Metadata && pause > SILENCE_TIMEOUT
    }
}

impl Diagnosis {
    /// `events` are oldest first. A machine that is not known has no `record`.
    pub fn of(events: &[Event], record: Option<&Record>, now: Timestamp) -> Self {
        let boot = boots(events).pop().unwrap_or_default();
        let Some(last) = boot.last() else {
            let at = record.and_then(|record| record.phoned_home_at);
            let state = if at.is_some() { State::Up } else { State::Unseen };
            return Self { state, step: at.map(|_| Step::PhoneHome), at, cause: None };
        };
        let reached = boot.iter().filter(|event| !event.refused).map(|event| event.step).max();
        let is_armed = record.and_then(Record::netboot_profile).is_some();
        let awaits_phone_home = is_armed
            && record.is_some_and(|record| record.instance.boot.iter().any(|boot| boot.once));
        let (state, cause) = match reached {
            Some(Step::PhoneHome) => (State::Up, None),
            _ if last.refused && last.step <= Step::Script && record.is_some() && !is_armed => {
                (State::Disk, None)
            }
            _ if last.refused => (State::Refused, Some(last.detail.clone())),
            Some(Step::Metadata | Step::Userdata) if !awaits_phone_home => {
                (State::Configured, None)
            }
            _ if now.duration_since(last.at) < SILENCE_TIMEOUT => (State::Booting, None),
            _ => (State::Stopped, Some(likely_cause(reached.unwrap_or(last.step)).to_owned())),
        };
        let step =
            if matches!(state, State::Refused | State::Disk) { Some(last.step) } else { reached };
        Self { state, step, at: Some(last.at), cause }
    }
}

fn likely_cause(reached: Step) -> &'static str {
    match reached {
        Step::Dhcp => "Its request was seen, and no offer went out. The server's log says why.",
        Step::Offer => {
            "It got our offer, and fetched nothing. Either no DHCP server gave it an address (see \
             --dhcp reserved), or that server names a boot file of its own, or a firewall blocks \
             UDP ports 69 and 4011."
        }
        Step::Loader => {
            "It fetched iPXE, which never asked for its script. Secure Boot may have refused the \
             loader, iPXE may have no driver for the NIC, or a firewall blocks our HTTP port."
        }
        Step::Script => {
            "It got its script, and never fetched the kernel. Check that it can reach the URLs in \
             the script (--public-url), and run `firstlight doctor`."
        }
        Step::Kernel => {
            "It fetched the kernel, and nothing after it. The kernel may be for another \
             architecture, or may have nothing that reads its metadata."
        }
        Step::Initrd => {
            "The kernel was started, and nothing has asked for metadata. Look at its console: it \
             may lack memory, a driver or an address. Check that the profile's cmdline hands \
             {{ metadata_url }} to cloud-init or the agent."
        }
        Step::Metadata | Step::Userdata | Step::PhoneHome => {
            "It read its configuration, and has not phoned home, so it will netboot again. Its \
             userdata may still be running, or may have failed or replaced `phone_home`."
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Boot;

    /// Words such as `0:dhcp` and `5:script!`, the mark being a refusal.
    fn events(story: &str) -> Vec<Event> {
        let event = |word: &str| {
            let (second, step) = word.split_once(':').unwrap();
            let at = Timestamp::from_second(second.parse().unwrap()).unwrap();
            let event = Event::new(at, step.trim_end_matches('!').parse().unwrap(), "why");
            Event { refused: step.ends_with('!'), ..event }
        };
        story.split_whitespace().map(event).collect()
    }

    #[test]
    fn each_story_has_its_state_and_step() {
        let mut armed = Record::default();
        armed.instance.boot = Some(Boot { profile: "p".into(), once: true, spent: false });
        let (idle, netboot) = (
            Record::default(),
            "0:dhcp 0:offer 1:loader 4:dhcp 4:offer 5:script 6:kernel 7:initrd",
        );
        for (story, record, state, step) in [
            ("", Some(&armed), State::Unseen, None),
            ("990:dhcp 990:offer", Some(&armed), State::Booting, Some(Step::Offer)),
            (
                "0:dhcp 0:offer 1:loader 4:dhcp 4:offer",
                Some(&armed),
                State::Stopped,
                Some(Step::Loader),
            ),
            (
                &format!("{netboot} 500:metadata 500:userdata"),
                Some(&armed),
                State::Stopped,
                Some(Step::Userdata),
            ),
            (
                &format!("{netboot} 30:metadata 700:phone-home"),
                Some(&idle),
                State::Up,
                Some(Step::PhoneHome),
            ),
            (
                &format!("{netboot} 30:phone-home 40:dhcp!"),
                Some(&idle),
                State::Disk,
                Some(Step::Dhcp),
            ),
            (
                &format!("{netboot} 20:dhcp 20:offer 21:script!"),
                Some(&armed),
                State::Refused,
                Some(Step::Script),
            ),
            (
                "0:metadata! 1:metadata 1:userdata",
                Some(&idle),
                State::Configured,
                Some(Step::Userdata),
            ),
            ("0:phone-home 900:metadata!", Some(&idle), State::Refused, Some(Step::Metadata)),
            ("0:dhcp!", None, State::Refused, Some(Step::Dhcp)),
        ] {
            let found =
                Diagnosis::of(&events(story), record, Timestamp::from_second(1000).unwrap());
            assert_eq!((found.state, found.step), (state, step), "{story}");
            assert_eq!(found.cause.is_some(), matches!(state, State::Stopped | State::Refused));
        }
    }

    proptest! {
        #[test]
        fn no_boot_goes_back_to_firmware_after_its_kernel(steps in prop::collection::vec((0usize..9, 0i64..400), 0..20)) {
            let story: String = steps.iter().map(|(step, at)| format!("{at}:{} ", Step::ALL[*step])).collect();
            let all = events(&story);
            prop_assert_eq!(boots(&all).concat(), all.clone());
            for boot in boots(&all) {
                prop_assert!(boot.is_sorted_by_key(|event| event.step > Step::Script));
            }
        }
    }
}
