//! Gets cloud-init to end a `once`.

use firstlight_model::Record;

use super::host;
use crate::{guest::Call, reply::Refusal};

impl Call<'_> {
    /// Where the page at `path` is to make the guest phone home, if it is vendor-data and a `once`
    /// is armed. The URL depends on how this caller reached us.
    pub(crate) fn phone_home_url(
        &self,
        record: &Record,
        path: &str,
    ) -> Result<Option<String>, Refusal> {
        let is_armed = record.instance.boot.as_ref().is_some_and(|boot| boot.once && !boot.spent);
        if !is_armed || !matches!(path.trim_matches('/'), "vendor-data" | "vendor_data.json") {
            return Ok(None);
        }
        // cloud-init sends no session token, and its address may change before it is done. A
        // ticket is not exchanged for a new one, or it would never expire.
        let ticket = match self.ticket {
            Some(ticket) => ticket.to_owned(),
            None => self.app.ticket(record)?.0,
        };
        let guests = &self.app.config.guests;
        let base_url = host(&self.parts.headers).map_or_else(
            || guests.base_url_for_admin(&self.parts.headers),
            |host| guests.base_url(host.as_str()),
        );
        Ok(Some(format!("{base_url}/t/{ticket}/phone-home")))
    }
}
