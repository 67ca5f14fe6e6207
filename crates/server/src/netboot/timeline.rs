//! Puts the steps of a network boot in the log, and on the machine's timeline.

use std::sync::{Arc, Weak};

use firstlight_model::{Event, Step};
use firstlight_netboot::{self as netboot, Log, Observer, Stage};
use futures_util::FutureExt;
use jiff::Timestamp;
use tokio::runtime::Handle;

use crate::App;

pub(super) struct Timeline {
    app: Weak<App>,
    log: Log,
    /// TFTP reports from threads of its own.
    runtime: Handle,
}

impl Timeline {
    pub fn new(app: &Arc<App>) -> Self {
        Self { app: Arc::downgrade(app), log: Log::default(), runtime: Handle::current() }
    }
}

impl Observer for Timeline {
    fn observe(&self, event: &netboot::Event<'_>) {
        if !self.log.write(event) {
            return;
        }
        let (Some(app), mac, events) = (self.app.upgrade(), event.mac, entries(event)) else {
            return;
        };
        let mut note = Box::pin(async move {
            let Some(store) = &app.records.store else { return };
            let instance = store.by_mac(mac).await.ok().flatten().map(|record| record.instance.id);
            events.into_iter().for_each(|event| app.events.note(Event { instance, ..event }));
        });
        // The booter has just read the record, so this rarely has to wait, and order is kept.
        let _entered = self.runtime.enter();
        if note.as_mut().now_or_never().is_none() {
            self.runtime.spawn(note);
        }
    }
}

fn entries(event: &netboot::Event<'_>) -> Vec<Event> {
    let entry = |step, detail: String| Event {
        refused: event.outcome.is_err(),
        mac: Some(event.mac),
        address: event.caller,
        ..Event::new(Timestamp::now(), step, detail)
    };
    let detail = event.outcome.map_or_else(ToString::to_string, |step| step.to_string());
    let step = match (event.stage, event.outcome) {
        (Stage::Dhcp, Ok(netboot::Step::Offered(_))) => {
            return vec![entry(Step::Dhcp, "asked to boot".into()), entry(Step::Offer, detail)];
        }
        // A running system renews its lease, which must not look like a new boot.
        (Stage::Dhcp, Ok(_)) => return Vec::new(),
        (Stage::Dhcp, Err(_)) => Step::Dhcp,
        (Stage::BootServer, _) => Step::Offer,
        (Stage::Loader, _) => Step::Loader,
        (Stage::Script, _) => Step::Script,
        (Stage::Kernel, _) => Step::Kernel,
        (Stage::Initrd, _) => Step::Initrd,
        (Stage::Booting | Stage::File, _) => return Vec::new(),
    };
    vec![entry(step, detail)]
}
