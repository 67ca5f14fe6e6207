//! Network boot from the inventory: its settings, and its routes under `/_/`.

use std::{borrow::Cow, net::Ipv4Addr, path::PathBuf, sync::Arc, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use firstlight_fleet::{
    Fleet,
    boot::{BootObserver, BootPolicy, Boots, DhcpSubnet, LeasePolicy},
    install::InstallPolicy,
};
use firstlight_model::{Address, ByteSize};
use firstlight_netboot::{
    Cache, CacheError, ListenerHealth, Listeners, Loaders, LocalFiles, Netboot, Sealer,
};
use http::request::Parts;
use ipnet::Ipv4Net;

use crate::{
    booter::FleetBooter,
    config::Config,
    proxies::RELAY_HEADERS,
    reply::HttpError,
    transport::{Peer, Tasks},
};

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

pub struct Reservations {
    /// What to tell a machine whose record does not describe its network. The first match counts.
    pub subnets: Vec<Subnet>,
    pub lease_time: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subnet {
    pub network: Ipv4Net,
    pub gateway: Option<Ipv4Addr>,
    pub dns: Vec<Ipv4Addr>,
}

impl From<Reservations> for LeasePolicy {
    fn from(Reservations { subnets, lease_time }: Reservations) -> Self {
        let subnet = |Subnet { network, gateway, dns }| DhcpSubnet { network, gateway, dns };
        Self { subnets: subnets.into_iter().map(subnet).collect(), lease_time }
    }
}

/// Network boot, once it has started.
pub(crate) struct BootService {
    pub boots: Arc<Boots>,
    pub netboot: Arc<Netboot>,
    config: Arc<Config>,
    /// One for each interface.
    listeners: Vec<ListenerHealth>,
}

impl BootService {
    /// `key` seals the URLs of files.
    pub fn start(
        settings: NetbootConfig,
        install: Option<InstallPolicy>,
        key: &[u8; 32],
        config: Arc<Config>,
        fleet: Arc<Fleet>,
        tasks: &Tasks,
    ) -> Result<Self, CacheError> {
        let Policy { default_profile, boot_networks, reservations } = settings.policy;
        let cache = Cache::open(&settings.cache_directory, settings.cache_size)?;
        let mut directories = config.catalog.directories();
        if let Some(policy) = &install {
            directories.extend(
                [&policy.ram_system_directory, &policy.image_directory].map(PathBuf::clone),
            );
        }
        let local_files = settings.local_files.with_catalogs(directories);
        let has_local_boot = install.as_ref().is_some_and(|policy| policy.local_boot);
        let observer = Arc::new(BootObserver::new(fleet.clone(), &boot_networks, has_local_boot));
        let policy = BootPolicy {
            default_profile,
            boot_networks,
            leases: reservations.into(),
            catalog: config.catalog.for_fleet(),
            local_files: local_files.clone(),
            has_listeners: !settings.listeners.is_empty(),
            install,
        };
        let boots = Arc::new(Boots::new(fleet, policy));
        let netboot = Arc::new(Netboot {
            booter: Arc::new(FleetBooter { boots: boots.clone(), config: config.clone() }),
            observer,
            loaders: settings.loaders,
            sealer: Sealer::new(key, settings.url_lifetime),
            local_files,
            cache,
        });
        boots.serve_files_by(&netboot);
        let listeners = settings.listeners.iter().map(Listeners::health).collect();
        for listeners in settings.listeners {
            tasks.spawn_listener("DHCP and TFTP", listeners.run(netboot.clone()));
        }
        Ok(Self { boots, netboot, config, listeners })
    }

    /// Why machines on some `--netboot` interface get no answer.
    pub fn fault(&self) -> Option<String> {
        self.listeners.iter().find_map(ListenerHealth::fault)
    }

    /// Answers a request under `/_/`.
    pub async fn respond(&self, parts: &Parts, peer: &Peer) -> Response {
        let guests = &self.config.guests;
        // Over TLS, the script's `http://` URLs would name the wrong port.
        let (Some(caller), false) = (guests.caller(peer.address, &parts.headers), peer.is_tls)
        else {
            return HttpError::not_found().into_response();
        };
        // A trusted proxy's headers have named the caller. Any that are left betray another.
        let mut parts = Cow::Borrowed(parts);
        if guests.trusts(peer.address) {
            RELAY_HEADERS.iter().for_each(|name| _ = parts.to_mut().headers.remove(name));
        }
        self.netboot.respond(&parts, caller, peer.sendfile.get()).await.map(Body::new)
    }
}
