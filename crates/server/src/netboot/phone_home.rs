//! Gets cloud-init to end a `once`.

use std::sync::Arc;

use firstlight_dialects::vendordata::with_phone_home;
use firstlight_model::Record;

use super::host;
use crate::{guest::Call, reply::Refusal};

impl Call<'_> {
    /// The record from which to render `path`. While a `once` is armed, its vendor-data also
    /// phones home, to a URL that depends on how this caller reached us.
    pub(crate) fn phoning_home(
        &self,
        record: Arc<Record>,
        path: &str,
    ) -> Result<Arc<Record>, Refusal> {
        let is_armed = record.instance.boot.as_ref().is_some_and(|boot| boot.once && !boot.spent);
        if !is_armed || !matches!(path.trim_matches('/'), "vendor-data" | "vendor_data.json") {
            return Ok(record);
        }
        // cloud-init sends no session token, and its address may change before it is done. A
        // ticket is not exchanged for a new one, or it would never expire.
        let ticket = match self.ticket {
            Some(ticket) => ticket.to_owned(),
            None => self.app.ticket(&record)?.0,
        };
        let guests = &self.app.config.guests;
        let base_url = host(&self.parts.headers).map_or_else(
            || guests.base_url_for_admin(&self.parts.headers),
            |host| guests.base_url(host.as_str()),
        );
        let url = format!("{base_url}/t/{ticket}/phone-home");
        // Without a revision, what is rendered from it is not cached.
        let mut copy = Record { revision: 0, ..Record::clone(&record) };
        copy.instance.vendordata = Some(with_phone_home(&record.instance, &url).into());
        Ok(Arc::new(copy))
    }
}
