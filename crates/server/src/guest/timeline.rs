//! Turns guests' requests into boot events.

use std::time::{Duration, Instant};

use firstlight_dialects::Route;
use firstlight_model::{Event, Kind, Step};
use jiff::Timestamp;
use parking_lot::Mutex;

use super::Call;
use crate::records::Who;

/// Within this time, one connection's repeats are not even looked up.
const REPEAT: Duration = Duration::from_secs(1);

/// Who did what, and whether it was refused.
type Noted = (Who, Step, bool);

/// What last happened on one connection, and when.
#[derive(Default)]
pub(crate) struct LastNoted(Mutex<Option<(Noted, Instant)>>);

impl LastNoted {
    fn is_repeat(&self, what: Noted, now: Instant) -> bool {
        let mut last = self.0.lock();
        let is_repeat = last.is_some_and(|(before, at)| before == what && now < at + REPEAT);
        if !is_repeat {
            *last = Some((what, now));
        }
        is_repeat
    }
}

impl Call<'_> {
    /// `refusal` is the reason, if the request is turned down.
    pub(super) fn note(&self, who: Who, refusal: Option<&str>) {
        let step = match (self.route, self.route.needs()) {
            (Route::PhoneHome, _) => Step::PhoneHome,
            (_, [Kind::Userdata]) => Step::Userdata,
            // cloud-init gets its userdata among these.
            (Route::Gce(path), _)
                if path.trim_end_matches('/').ends_with("instance/attributes")
                    || path.ends_with("/user-data") =>
            {
                Step::Userdata
            }
            _ => Step::Metadata,
        };
        let refused = refusal.is_some();
        if !self.peer.last_noted.is_repeat((who, step, refused), self.started)
            && self.app.events.is_news(who, step, refused, self.started)
        {
            self.app.events.note(Event {
                refused,
                instance: if let Who::Id(id) = who { Some(id) } else { None },
                address: self.address(),
                ..Event::new(Timestamp::now(), step, refusal.unwrap_or(self.route.label()))
            });
        }
    }
}
