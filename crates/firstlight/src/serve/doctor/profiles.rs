//! Whether each profile's files can be served.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::anyhow;
use firstlight_model::{Profile, cmdline::CmdlineTemplate};
use firstlight_netboot::{FileError, LocalFiles, Source, Upstream};
use tokio::sync::Semaphore;

use super::{Flags, Report};

const MAX_CONCURRENT_PROFILES: usize = 16;

/// `stored` is `None` if the database could not be read. What `--apply` declares replaces it.
pub async fn check(
    report: &mut Report,
    flags: &Flags,
    stored: Option<Vec<Profile>>,
    declared: &[Profile],
) {
    let files = match flags.netboot.local_files() {
        Ok(files) => files,
        Err(error) => return report.fault("profiles", format!("{error:#}")),
    };
    let all = stored.iter().flatten().chain(declared);
    let profiles: BTreeMap<&str, &Profile> = all.map(|it| (it.name.as_str(), it)).collect();
    if let Some(name) = flags.netboot.default_profile().filter(|_| stored.is_some())
        && !profiles.contains_key(name.as_str())
    {
        let cure = "apply a manifest that has it, or name another";
        report.fault("profiles", format!("there is no --default-profile {name}; {cure}"));
    }
    let shared = Arc::new((files, Upstream::default(), Semaphore::new(MAX_CONCURRENT_PROFILES)));
    let start = |profile: Profile| {
        let shared = Arc::clone(&shared);
        tokio::spawn(async move {
            let (files, upstream, turns) = &*shared;
            let _turn = turns.acquire().await;
            faults(&profile, files, upstream).await
        })
    };
    let checks: Vec<_> = profiles.values().map(|it| (*it, start(Profile::clone(it)))).collect();
    for (Profile { name, image, .. }, check) in checks {
        let faults = check.await.unwrap_or_else(|error| vec![error.into()]);
        match (faults.is_empty(), image) {
            (true, None) => report.ok("profiles", format!("{name}: every file can be served")),
            (true, Some(_)) => report.warn(
                "profiles",
                format!("{name}: its image was not looked up; `firstlight explain` does that"),
            ),
            _ => faults.iter().for_each(|why| report.fault("profiles", format!("{name}: {why:#}"))),
        }
    }
}

async fn faults(profile: &Profile, files: &LocalFiles, upstream: &Upstream) -> Vec<anyhow::Error> {
    let mut faults = Vec::from_iter(CmdlineTemplate::check(&profile.cmdline).err().map(Into::into));
    for location in profile.kernel.iter().chain(&profile.initrd) {
        let checked = match Source::parse(location) {
            Ok(Source::Path(path)) => files.check(&files.locate(&path)).map_err(with_cure),
            Ok(Source::Url(url)) => upstream.check(&url).await.map_err(with_cure),
            Err(error) => Err(error.into()),
        };
        faults.extend(checked.err());
    }
    faults
}

fn with_cure(error: FileError) -> anyhow::Error {
    let cure = match error {
        FileError::Outside(_) => "move it under one, or add --file-root for its directory",
        FileError::Unreadable(..) => "put a readable file there, or correct the profile",
        _ => "correct the URL, or let this host reach it",
    };
    anyhow!("{error}; {cure}")
}
