//! Turns guests' requests into boot events.

use std::time::Instant;

use firstlight_dialects::Route;
use firstlight_model::{Event, Kind, Step};
use jiff::Timestamp;

use super::Call;
use crate::records::Who;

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
        if self.app.events.is_news(who, step, refusal.is_some(), Instant::now()) {
            self.app.events.note(Event {
                refused: refusal.is_some(),
                instance: if let Who::Id(id) = who { Some(id) } else { None },
                address: self.address(),
                ..Event::new(Timestamp::now(), step, refusal.unwrap_or(self.route.label()))
            });
        }
    }
}
