//! Turns guests' requests into boot events.

use firstlight_fleet::Who;
use firstlight_model::Event;
use jiff::Timestamp;

use super::call::Call;

impl Call<'_> {
    /// `refusal` is the reason, if the request is turned down.
    pub(super) fn note(&self, who: Who, refusal: Option<&str>) {
        let timeline = &self.app.fleet.timeline;
        let step = self.route.step();
        let refused = refusal.is_some();
        if self.client.is_repeat((who, step, refused), self.started)
            || !timeline.is_news(who, step, refusal, self.started)
        {
            return;
        }
        let (instance, address) = match who {
            Who::Id(id) => (Some(id), self.address()),
            Who::Address(address) => (None, Some(address)),
        };
        let event = Event::new(Timestamp::now(), step, refusal.unwrap_or(self.route.label()));
        timeline.note(Event { refused, instance, address, ..event });
    }

    pub(super) fn note_stranger(&self, reason: &str) {
        let who = match self.client.tap_owner {
            Some(owner) => Who::Id(owner.id),
            None => Who::Address(self.address().unwrap_or(self.client.peer.address)),
        };
        self.note(who, Some(reason));
    }

    /// Goes under the proxy's address, and under the one that it spoke for.
    pub(super) fn note_untrusted_proxy(&self) {
        let proxy = self.client.peer.address;
        let reason = format!("it came through a proxy, {proxy}, that is not in --trusted-proxies");
        self.note_stranger(&reason);
        let claimed = self.app.config.guests.claimed_caller(&self.parts.headers);
        // Anyone can send that header, so it must not fill the list of unknown machines.
        let has_owner = |address| self.app.store().is_some_and(|store| store.has_address(address));
        if let Some(claimed) = claimed
            && self.client.tap_owner.is_none()
            && has_owner(claimed)
        {
            self.note(Who::Address(claimed), Some(&reason));
        }
    }
}
