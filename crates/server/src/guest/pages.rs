//! The pages of the dialects that are trees.

use firstlight_dialects::{Dialect, Tree, nocloud, openstack};
use firstlight_fleet::{Machine, Origin, Urls};
use http::{StatusCode, header};

use super::{
    call::Call,
    route::split_ticket,
    wrong_path::{NOCLOUD_NAMES, note_wrong_path},
};
use crate::reply::{self, HttpError, Reply};

/// Talos sends Go's default, and cloud-init sends its own name.
const TALOS_USER_AGENT: &[u8] = b"Go-http-client/";

impl Call<'_> {
    /// The page at `path` in a dialect's tree.
    pub(super) async fn page(&self, machine: Machine, dialect: Dialect, path: &str) -> Reply {
        let views = &self.app.fleet.views;
        let tree = if self.route.is_vendordata() && machine.awaits_phone_home() {
            let url = self.phone_home_url(&machine)?;
            Box::pin(views.tree_with_phone_home(machine, dialect, url)).await?
        } else {
            views.tree(machine, dialect).await?
        };
        let name = path.trim_matches('/');
        if dialect == Dialect::NoCloud && name == nocloud::NETWORK_CONFIG {
            return self.network_config(&tree);
        }
        if let Some(page) = tree.get(path) {
            return Ok(reply::page(page.clone()));
        }
        if tree.is_broken_at(path) {
            return Err(HttpError::failed("Invalid metadata for instance"));
        }
        // Clients of the other dialects ask for much that may be missing.
        if dialect == Dialect::NoCloud && !NOCLOUD_NAMES.contains(&name) {
            Box::pin(note_wrong_path(self.app, self.client, self.parts)).await;
        }
        let (_, whole_path) = split_ticket(self.parts.uri.path());
        openstack::fallback(whole_path).map(reply::page).ok_or_else(HttpError::not_found)
    }

    /// cloud-init sends no session token, and its address may change before it is done, so it
    /// phones home by ticket. A ticket is not exchanged for a new one, or it would never expire.
    fn phone_home_url(&self, machine: &Machine) -> Result<String, HttpError> {
        let ticket = match self.ticket {
            Some(ticket) => ticket.to_owned(),
            None => self.app.fleet.tickets.issue(machine.record())?.0,
        };
        Ok(format!("{}/phone-home", Urls::with_ticket(self.server_url(), &ticket).metadata))
    }

    fn network_config(&self, seed: &Tree) -> Reply {
        let user_agent = self.parts.headers.get(header::USER_AGENT);
        let is_talos = user_agent.is_some_and(|name| name.as_bytes().starts_with(TALOS_USER_AGENT));
        let talos_page = if is_talos { seed.get(nocloud::TALOS_NETWORK_CONFIG) } else { None };
        let page = talos_page.or_else(|| seed.get(nocloud::NETWORK_CONFIG));
        let page = page.ok_or_else(HttpError::not_found)?;
        let mut response = reply::page(page.clone());
        // Both cloud-init and Talos retry a 404, and Talos fails on an empty 200 without end.
        if page.body.is_empty() {
            *response.status_mut() = StatusCode::NO_CONTENT;
        }
        Ok(response)
    }
}
