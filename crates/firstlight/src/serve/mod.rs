//! `firstlight serve`: checks its settings, opens the store, and serves until it is signalled.

mod catalog;
pub mod doctor;
mod flags;
mod hollow_flags;
mod install;
mod netboot;
mod reload;
mod taps;
mod temporary;
mod tls;

use std::{io::ErrorKind, net::SocketAddr, sync::Arc};

use anyhow::{Context, anyhow, bail, ensure};
use firstlight_fleet::install::InstallPolicy;
use firstlight_manifest::Manifest;
use firstlight_server::{App, Config, Exposure, Listener};
use firstlight_store::{Location, Lock, Options, Store};
pub use flags::Flags;
pub use install::RamdiskFlags;
pub use temporary::TemporaryFlags;

use self::reload::Reloader;
use crate::{
    config::Leftovers,
    data_dir,
    signals::{Hangups, Request},
};

pub async fn run(flags: Flags, leftovers: Leftovers) -> anyhow::Result<()> {
    let hangups = Hangups::catch()?;
    check_leftovers(&flags, &leftovers)?;
    let manifest = Manifest::load(&flags.apply, &flags.limits.records())?;
    let install =
        flags.install.policy(&flags.storage.directory(), flags.netboot.shared.file_cache_size)?;
    let started =
        start(&flags, Some(manifest).filter(|_| !flags.apply.is_empty()), install).await?;
    let mut signals = hangups.and_stop_signals()?;
    let (app, _lock) = started.listen(&flags).await;

    let reload = Reloader::start(app.clone(), &flags);
    loop {
        tokio::select! {
            request = signals.next() => match request {
                Request::Reload => reload.notify_one(),
                Request::Stop => break,
            },
            // A process that stayed up without this part would never be restarted.
            part = app.failure() => {
                tracing::error!(part, "a part of the server has failed; exiting");
                bail!("{part} has failed");
            }
        }
    }
    tracing::info!("stopping");
    tokio::select! {
        () = app.stop() => {}
        () = signals.stop() => tracing::warn!("signalled again; dropping the requests in progress"),
        () = tokio::time::sleep(flags.shutdown_grace_period) => {
            tracing::warn!("--shutdown-grace-period is over; dropping the requests in progress");
        }
    }
    Ok(())
}

/// A server whose HTTP ports are open, and not yet served.
struct Started {
    app: Arc<App>,
    guests: Listener,
    admins: Option<Listener>,
    https: Option<Listener>,
    lock: Option<Lock>,
}

/// Whatever can be refused is refused before the store is changed.
async fn start(
    flags: &Flags,
    manifest: Option<Manifest>,
    install: InstallPolicy,
) -> anyhow::Result<Started> {
    let (oidc, upstream) = (flags.oidc.config()?, flags.lookup.config()?);
    let limits = flags.limits.records();
    let (lock, admin_token) = claim_directory(flags)?;
    let guests = bind(flags.listen, "--listen")?;
    let mut admins =
        flags.admin_listen.map(|address| bind(address, "--admin-listen")).transpose()?;
    let mut https = None;
    if let Some((address, tls)) = flags.tls.config(flags.listen)? {
        if flags.tls.admin_tls {
            admins = admins.map(|admins| admins.with_tls(tls.clone()));
        } else if flags.admin_listen.is_some_and(|address| !address.ip().is_loopback()) {
            tracing::warn!("--admin-listen takes the admin token in the clear; add --admin-tls");
        }
        https = Some(bind(address, "--tls-listen")?.with_tls(tls));
    }
    let netboot = flags.netboot.config(
        guests.address(),
        &flags.storage.directory(),
        flags.lookup.db_enabled,
    )?;
    let catalog = flags.catalog.config(&flags.storage.directory()).await?;
    let (record_cache_size, view_cache_size) = flags.limits.cache_sizes();
    let store = open_store(flags, record_cache_size).await?;
    let config = Config {
        admin_token,
        oidc,
        upstream,
        guests: flags.guests.config(guests.address(), view_cache_size),
        catalog,
        limits,
        http: flags.limits.http(crate::open_files::for_connections()),
        access_log: flags.access_log,
    };
    let app = App::new(config, store).await?;
    app.set_ec2_2009(flags.guests.ec2_2009());
    if let Some(name) = &netboot.policy.default_profile {
        app.fleet().changes.set_default_profile(name);
    }
    if let Some(manifest) = manifest {
        reload::apply(app.fleet(), manifest).await?;
    }
    app.start_netboot_with(netboot, Some(install)).await?;
    Ok(Started { app, guests, admins, https, lock })
}

impl Started {
    async fn listen(self, flags: &Flags) -> (Arc<App>, Option<Lock>) {
        let Started { app, guests, admins, https, lock } = self;
        let (listen, admin_listen) =
            (guests.address(), admins.as_ref().map(|admins| admins.address().to_string()));
        let tls_listen = https.as_ref().map(|https| https.address().to_string());
        let exposure = if admins.is_some() { Exposure::Guests } else { Exposure::Everything };
        [guests].into_iter().chain(https).for_each(|listener| listener.serve(&app, exposure));
        if let Some(admins) = admins {
            admins.serve(&app, Exposure::Admin);
        }
        let node = flags.taps.node();
        app.serve_taps(&node, flags.taps.tap_hop_limit).await;
        let instances = app.store().map(Store::instance_count);
        tracing::info!(%listen, admin_listen, tls_listen, node, instances, data_dir = %flags.storage.directory().display(), "ready");
        (app, lock)
    }
}

fn check_leftovers(flags: &Flags, leftovers: &Leftovers) -> anyhow::Result<()> {
    flags.ignored.warn();
    ensure!(
        !flags.tls.admin_tls || flags.admin_listen.is_some(),
        "--admin-tls needs --admin-listen; without that, the admin routes are on --tls-listen"
    );
    leftovers.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let origins = leftovers.hollow_database.join(", ");
    if !origins.is_empty() {
        ensure!(
            !flags.lookup.db_enabled,
            "Hollow's database is set ({origins}), but Firstlight does not read it, and would serve \
             from an empty store. Remove these settings, start the server, and copy the records with \
             `firstlight import hollow DATABASE_URL`; see docs/operations.md"
        );
        tracing::warn!(
            "with --db-enabled=false, Hollow's database settings are ignored: {origins}"
        );
    }
    Ok(())
}

/// The directory's lock, and the admin token.
fn claim_directory(flags: &Flags) -> anyhow::Result<(Option<Lock>, String)> {
    let claimed = flags.storage.lock().and_then(|lock| {
        Ok((Some(lock), data_dir::find_or_make_token(&flags.storage.directory())?))
    });
    match claimed {
        // A server that stores nothing may well run on a read-only file system.
        Err(cause) if !flags.lookup.db_enabled => {
            tracing::warn!("running without a data directory: {cause:#}");
            let token = data_dir::find_token(&flags.storage.directory()).ok().flatten();
            Ok((None, token.map_or_else(data_dir::new_token, Ok)?))
        }
        claimed => claimed,
    }
}

fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<Listener> {
    Listener::bind(address).map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::AddrInUse => "stop what listens there",
            ErrorKind::PermissionDenied => "grant CAP_NET_BIND_SERVICE",
            _ => "give this host that address",
        };
        anyhow!("cannot listen on {address}: {error}; {cure}, or change {flag}")
    })
}

async fn open_store(flags: &Flags, cache_size: usize) -> anyhow::Result<Option<Store>> {
    if !flags.lookup.db_enabled {
        ensure!(flags.apply.is_empty(), "--apply needs a database; leave out --db-enabled=false");
        return Ok(None);
    }
    let location = flags.storage.location()?;
    if matches!(location, Location::Sqlite(_)) && !flags.stale_reads.is_zero() {
        tracing::warn!("--stale-reads is ignored: only a replica on PostgreSQL can be cut off");
    }
    let options = Options { cache_size, stale_reads: flags.stale_reads };
    let store = Store::open_at(location.clone(), options).await;
    store.map(Some).with_context(|| format!("cannot open {location}"))
}
