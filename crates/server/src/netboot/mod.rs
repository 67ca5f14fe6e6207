//! Network boot from the inventory.

mod explain;
mod inventory;
mod lease;
mod phone_home;
mod pixiecore;
mod timeline;

use std::{borrow::Cow, path::PathBuf, sync::Arc, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use firstlight_dialects::token;
use firstlight_model::{Address, ByteSize};
use firstlight_netboot::{Cache, ListenerHealth, Listeners, Loaders, LocalFiles, Netboot, Sealer};
use http::{HeaderMap, header, request::Parts, uri::Authority};
pub use lease::{Reservations, Subnet};
pub(crate) use pixiecore::routes;

use self::{inventory::Inventory, timeline::Timeline};
use crate::{App, Guests, StartError, connection::Peer, guest::RELAY_HEADERS, reply::Refusal};

/// The flags of `firstlight serve` describe each value.
pub struct NetbootConfig {
    pub policy: Policy,
    pub loaders: Loaders,
    pub local_files: LocalFiles,
    pub cache_directory: PathBuf,
    pub cache_size: ByteSize,
    pub url_lifetime: Duration,
    /// One for each interface. With none, only the HTTP routes are served.
    pub listeners: Vec<Listeners>,
}

pub struct Policy {
    pub default_profile: Option<String>,
    pub boot_networks: Vec<Address>,
    pub reservations: Reservations,
}

pub(crate) struct Boots {
    inventory: Arc<Inventory>,
    netboot: Arc<Netboot>,
    /// One for each interface.
    listeners: Vec<ListenerHealth>,
}

impl App {
    /// Answers machines from now until [`App::stop`]. A server without a store boots none.
    pub async fn start_netboot(self: &Arc<Self>, config: NetbootConfig) -> Result<(), StartError> {
        let Some(store) = &self.records.store else { return Ok(()) };
        let key = store.secret("file-urls", token::Sealer::random_key()?.into()).await?;
        let key = key.first_chunk().ok_or(token::CryptoError)?;
        let local_files = config.local_files.with_catalogs(self.config.catalog.directories());
        let inventory = Arc::new(Inventory::new(self, config.policy, local_files.clone()));
        let netboot = Arc::new(Netboot {
            booter: inventory.clone(),
            observer: Arc::new(Timeline::new(self)),
            loaders: config.loaders,
            sealer: Sealer::new(key, config.url_lifetime),
            local_files,
            cache: Cache::open(&config.cache_directory, config.cache_size)?,
        });
        let health = config.listeners.iter().map(Listeners::health).collect();
        for listeners in config.listeners {
            let serving = listeners.run(netboot.clone());
            self.tasks.spawn_listener("DHCP and TFTP", serving);
        }
        self.boots.get_or_init(|| Boots { inventory, netboot, listeners: health });
        Ok(())
    }

    /// Why machines on some `--netboot` interface get no answer.
    pub(crate) fn netboot_fault(&self) -> Option<String> {
        let boots = self.boots.get()?;
        boots.listeners.iter().find_map(ListenerHealth::fault)
    }

    /// Answers a request under `/_/`.
    pub(crate) async fn netboot_route(&self, parts: &Parts, peer: &Peer) -> Response {
        let caller = self.config.guests.caller(peer.address, &parts.headers);
        // On a tap the address is the guest's own claim, which must not get it another's ticket.
        // Over TLS, the script's `http://` URLs would name the wrong port.
        let is_plain_tcp = peer.tap_owner.is_none() && peer.sendfile.get().is_some();
        match self.boots.get().zip(caller).filter(|_| is_plain_tcp) {
            Some((boots, caller)) => {
                // A trusted proxy's headers have named the caller. Any that are left betray another.
                let mut parts = Cow::Borrowed(parts);
                if self.config.guests.trusts(peer.address) {
                    RELAY_HEADERS.iter().for_each(|name| _ = parts.to_mut().headers.remove(name));
                }
                boots.netboot.respond(&parts, caller, peer.sendfile.get()).await.map(Body::new)
            }
            None => Refusal::not_found().into_response(),
        }
    }
}

impl Guests {
    /// The URL at which guests reach us, without a final slash. `host` is how the caller did.
    fn base_url(&self, host: &str) -> String {
        match &self.public_url {
            Some(url) => url.as_str().trim_end_matches('/').to_owned(),
            None => format!("http://{host}"),
        }
    }

    /// Likewise for a caller that may have come to another listener, such as the admins'.
    pub(crate) fn base_url_for_admin(&self, headers: &HeaderMap) -> String {
        if !self.address.ip().is_unspecified() {
            return self.base_url(&self.address.to_string());
        }
        let host = host(headers);
        let host = host.as_ref().map_or("localhost", Authority::host);
        self.base_url(&format!("{host}:{}", self.address.port()))
    }
}

fn host(headers: &HeaderMap) -> Option<Authority> {
    headers.get(header::HOST)?.as_bytes().try_into().ok()
}
