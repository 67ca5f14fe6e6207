//! Says in words what a machine's firmware would get, by making the decision and issuing nothing.

use firstlight_model::Mac;
use firstlight_netboot::Source;

use super::{Boots, inventory::Choice};
use crate::App;

/// Only firmware tells a machine's architecture, and none is asking.
const ASSUMED_ARCH: &str =
    " Its `image` has no `arch`, so this assumes amd64; arm64 firmware asks for an arm64 image.";

impl App {
    pub(crate) async fn explain_netboot(&self, mac: Mac) -> String {
        let Some(Boots { inventory, listeners, .. }) = self.boots.get() else {
            return "Nothing, since this server keeps no records.".to_owned();
        };
        let choice = match inventory.choose(mac).await {
            Ok(choice) => choice,
            Err(reason) => return format!("No answer: {reason}."),
        };
        let mut text = match inventory.rehearse(&choice, None).await {
            Ok(()) if !listeners.is_empty() => describe(&choice),
            Ok(()) => {
                describe(&choice) + " This server has no --netboot, so another must send it here."
            }
            Err(reason) => format!("No answer: {reason}."),
        };
        if choice.stored.profile.image.as_ref().is_some_and(|image| image.arch.is_none()) {
            text.push_str(ASSUMED_ARCH);
        }
        text
    }
}

fn describe(choice: &Choice) -> String {
    let profile = &choice.stored.profile;
    let kernel = profile.kernel.as_deref().and_then(|kernel| Source::parse(kernel).ok());
    let what = match (kernel, &profile.image) {
        (Some(kernel), _) => format!(", with the kernel {kernel}"),
        (None, Some(image)) => format!(", with the catalog's image of {}", image.release),
        (None, None) => String::new(),
    };
    let when = match choice.record.as_ref().map(|record| &record.instance.boot) {
        None => "as the --default-profile",
        Some(Some(boot)) if boot.once => "until it phones home",
        Some(_) => "at every boot",
    };
    format!("The profile {}{what}, {when}.", profile.name)
}
