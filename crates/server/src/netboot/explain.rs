//! Says in words what a machine's firmware would get, by making the decision and issuing nothing.

use firstlight_model::Mac;
use firstlight_netboot::{Refusal, Source};

use super::{Boots, inventory::Choice};
use crate::App;

impl App {
    pub(crate) async fn explain_netboot(&self, mac: Mac) -> String {
        let Some(Boots { inventory, has_dhcp, .. }) = self.boots.get() else {
            return "Nothing, since this server keeps no records.".to_owned();
        };
        let decision = async {
            let choice = inventory.choose(mac).await?;
            inventory.rehearse(&choice, None).await?;
            Ok::<_, Refusal>(describe(&choice))
        };
        match decision.await {
            Ok(boot) if *has_dhcp => boot,
            Ok(boot) => boot + " This server has no --netboot, so another must send it here.",
            Err(reason) => format!("No answer: {reason}."),
        }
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
