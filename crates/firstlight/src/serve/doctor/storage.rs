//! The data directory and the database.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use firstlight_model::{BootProfile, Resource};
use firstlight_store::{Error, Location, Lock, PostgresUrl, Store, inspect_postgres};
use reqwest::Method;
use rustix::fs::{Access, access};
use serde_json::Value;

use super::{Flags, Report};
use crate::{client::Connection, config::values::HttpUrl, data_dir};

/// Returns whether a server is running on the directory.
pub fn check_directory(report: &mut Report, flags: &Flags) -> bool {
    let directory = flags.storage.directory();
    let is_running = matches!(Lock::directory(&directory), Err(Error::Locked(_)));
    let state = match (is_running, directory.exists()) {
        (true, _) => "is in use by a running server",
        (_, true) => "is writable, and no server is running on it",
        (_, false) => "does not exist yet; `serve` will make it",
    };
    let usable = if is_running || !flags.lookup.db_enabled { Ok(()) } else { writable(&directory) };
    let usable = usable.and_then(|()| data_dir::find_token(&directory));
    report.check("data", usable, |_| format!("{} {state}", directory.display()));
    is_running
}

fn writable(directory: &Path) -> anyhow::Result<()> {
    let absolute = std::path::absolute(directory)?;
    let nearest = absolute.ancestors().find(|path| path.exists()).unwrap_or(&absolute);
    let (shown, cure) = (nearest.display(), "run as its owner, or choose another --data-dir");
    ensure!(nearest.is_dir(), "{shown} is not a directory; choose another --data-dir");
    access(nearest, Access::WRITE_OK | Access::EXEC_OK)
        .map_err(|error| anyhow::anyhow!("cannot write in {shown}: {error}; {cure}"))
}

/// Returns the stored profiles, if they can be read.
pub async fn check_database(
    report: &mut Report,
    flags: &Flags,
    is_running: bool,
) -> Option<Vec<BootProfile>> {
    let read = if is_running { ask_server(flags).await } else { read_stopped(flags).await };
    report.check("database", read, |(state, _)| state.clone()).map(|(_, profiles)| profiles)
}

async fn ask_server(flags: &Flags) -> anyhow::Result<(String, Vec<BootProfile>)> {
    let mut address: SocketAddr = flags.admin_listen.unwrap_or(flags.listen);
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let server = HttpUrl(format!("http://{address}").parse()?);
    let client = Connection::new(server, flags.storage.directory()).open()?;
    let cure = "give doctor the server's own --listen and --admin-listen";
    // Profiles are held in memory, so it takes a search to reach the database.
    let search = client.request(Method::GET, &["instances"]).query(&[("limit", 1)]);
    client.send(search).await.map_err(|error| anyhow::anyhow!("{error:#} ({cure})"))?;
    let list: Value = client.json(client.request(Method::GET, &["profiles"])).await?;
    let read = |profile: &Value| BootProfile::from_any_release(profile["name"].as_str()?, profile);
    let profiles = list["profiles"].as_array().into_iter().flatten().filter_map(read);
    Ok((format!("answers through the server at {address}"), profiles.collect()))
}

async fn read_stopped(flags: &Flags) -> anyhow::Result<(String, Vec<BootProfile>)> {
    match flags.storage.location()? {
        Location::Sqlite(path) => read_file(path),
        Location::Postgres(url) => read_postgres(url).await,
    }
}

async fn read_postgres(url: PostgresUrl) -> anyhow::Result<(String, Vec<BootProfile>)> {
    let stored = inspect_postgres(url.clone()).await.with_context(|| url.to_string())?;
    let state = if stored.is_some() { "is up to date" } else { "`serve` will set it up" };
    let profiles = stored.into_iter().flatten().map(|stored| stored.profile.into()).collect();
    Ok((format!("{url} answers, and {state}"), profiles))
}

/// Opening a store brings it up to date, so this opens a copy.
fn read_file(path: PathBuf) -> anyhow::Result<(String, Vec<BootProfile>)> {
    let shown = path.display();
    if !path.exists() {
        return Ok((format!("{shown} does not exist yet; `serve` will make it"), Vec::new()));
    }
    access(&path, Access::READ_OK | Access::WRITE_OK)
        .map_err(|error| anyhow::anyhow!("cannot write {shown}: {error}; run as its owner"))?;
    let no_copy = || format!("cannot copy {shown} to look into it; set TMPDIR to a larger place");
    let scratch = tempfile::tempdir().with_context(no_copy)?;
    for suffix in ["", "-wal"] {
        let mut part = path.clone().into_os_string();
        part.push(suffix);
        if Path::new(&part).exists() {
            fs::copy(part, scratch.path().join(format!("copy{suffix}"))).with_context(no_copy)?;
        }
    }
    let store = Store::open(&scratch.path().join("copy"), 0).map_err(|error| match error {
        Error::TooNew { .. } => anyhow::anyhow!("{shown}: {error}"),
        _ => anyhow::anyhow!("{shown}: {error}; restore a backup, or name another --database"),
    })?;
    let profiles = store.objects().all::<BootProfile>().cloned().collect();
    Ok((format!("{shown} opens, with {} instances", store.instance_count()), profiles))
}
