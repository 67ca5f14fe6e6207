//! Whether each profile's files can be served.

use std::{collections::BTreeMap, sync::Arc};

use firstlight_fleet::install::{arch_name, check_image};
use firstlight_model::{BootProfile, ByteSize, ImageQuery, Profile, install::InstallSetting};
use firstlight_netboot::{FileError, LocalFiles, Source, Upstream};
use firstlight_server::CatalogConfig;
use firstlight_simplestreams::{Location, boot::BootFile};
use tokio::sync::Semaphore;

use super::{Flags, Report, images};

const AREA: &str = "profiles";
const MAX_CONCURRENT_PROFILES: usize = 16;

struct Checker {
    files: LocalFiles,
    upstream: Upstream,
    /// `None` if its flags are at fault.
    catalog: Option<CatalogConfig>,
    cache_size: ByteSize,
    turns: Semaphore,
}

/// `stored` is `None` if the database could not be read. What `--apply` declares replaces it.
pub async fn check(
    report: &mut Report,
    flags: &Flags,
    catalog: Option<CatalogConfig>,
    stored: Option<Vec<BootProfile>>,
    declared: Vec<BootProfile>,
) {
    let files = match flags.netboot.local_files() {
        Ok(files) => files,
        Err(error) => return report.fault(AREA, format!("{error:#}")),
    };
    let all = stored.iter().flatten().chain(&declared);
    let profiles: BTreeMap<&str, _> = all.map(|it| (it.profile.name.as_str(), it)).collect();
    if let Some(name) = flags.netboot.default_profile().filter(|_| stored.is_some())
        && !profiles.contains_key(name.as_str())
    {
        let cure = "apply a manifest that has it, or name another";
        report.fault(AREA, format!("there is no --default-profile {name}; {cure}"));
    }
    let checker = Arc::new(Checker {
        files: files.with_catalogs(catalog.iter().flat_map(CatalogConfig::directories).collect()),
        upstream: Upstream::default(),
        catalog,
        cache_size: flags.netboot.shared.file_cache_size,
        turns: Semaphore::new(MAX_CONCURRENT_PROFILES),
    });
    let start = |profile: &BootProfile| tokio::spawn(Arc::clone(&checker).check(profile.clone()));
    let checks: Vec<_> = profiles.into_iter().map(|(name, it)| (name, start(it))).collect();
    for (name, check) in checks {
        match check.await {
            Ok(findings) => report.append(findings),
            Err(error) => report.fault(AREA, format!("{name}: {error}")),
        }
    }
}

impl Checker {
    async fn check(self: Arc<Self>, whole: BootProfile) -> Report {
        let BootProfile { profile, install, .. } = whole;
        let _turn = self.turns.acquire().await;
        let (mut report, name) = (Report::default(), &profile.name);
        if let Err(error) = profile.check_cmdline() {
            report.fault(AREA, format!("{name}: {error}"));
        }
        for location in profile.kernel.iter().chain(&profile.initrd) {
            if let Err(fault) = self.named_file(location).await {
                report.fault(AREA, format!("{name}: {fault}"));
            }
        }
        let files = match (&profile.image, &install) {
            (Some(query), _) => self.image(&mut report, &profile, query).await,
            (_, Some(install)) => self.disk_image(&mut report, name, install).await,
            _ if profile.kernel.is_some() => Some("every file".to_owned()),
            _ => {
                let text =
                    "it names no kernel, and was not checked; run this while the server runs";
                report.warn(AREA, format!("{name}: {text}"));
                None
            }
        };
        if let Some(files) = files.filter(|_| !report.has_faults()) {
            report.ok(AREA, format!("{name}: {files} can be served"));
        }
        report
    }

    /// Says which files it checked, if it found the image.
    async fn image(
        &self,
        report: &mut Report,
        profile: &Profile,
        query: &ImageQuery,
    ) -> Option<String> {
        let name = &profile.name;
        let Some(catalog) = &self.catalog else {
            let text = "its image was not looked up; mend the catalog's fault, and run this again";
            report.warn(AREA, format!("{name}: {text}"));
            return None;
        };
        let found = images::find(catalog, query).await;
        let found = found.inspect_err(|why| report.fault(AREA, format!("{name}: {why}"))).ok()?;
        found.warnings.iter().for_each(|warning| report.warn(AREA, format!("{name}: {warning}")));
        for ftype in found.lacks(&profile.cmdline) {
            let cure = "publish a version that has one, or correct the cmdline";
            report.fault(AREA, format!("{name}: {found} has no {ftype} for its cmdline; {cure}"));
        }
        for file in found.image.files.values() {
            if let Err(fault) = self.image_file(file).await {
                report.fault(AREA, format!("{name}: {fault}"));
            }
        }
        Some(format!("every file of {found}"))
    }

    /// Says which file it checked, if it found that and its digest. It does not read the image.
    async fn disk_image(
        &self,
        report: &mut Report,
        name: &str,
        install: &InstallSetting,
    ) -> Option<String> {
        let catalog = self.catalog.as_ref()?.for_fleet();
        let found = async {
            let (source, has_digest) =
                check_image(install, arch_name(None), &catalog, &self.files).await?;
            if let Source::Url(url) = &source {
                let checked = self.upstream.check(url).await;
                checked
                    .map_err(|it| with_cure(&it, "correct the URL, or let this host reach it"))?;
            }
            Ok::<_, String>(has_digest)
        };
        let has_digest =
            found.await.inspect_err(|why| report.fault(AREA, format!("{name}: {why}"))).ok()?;
        if !has_digest {
            report.warn(
                AREA,
                format!("{name}: its checksum is `none`, so any bytes would be installed"),
            );
        }
        Some(install.image.to_string())
    }

    async fn named_file(&self, location: &str) -> Result<(), String> {
        let (checked, cure) = match Source::parse(location).map_err(|error| error.to_string())? {
            Source::Path(path) => (
                self.files.check_async(&self.files.locate_async(&path).await).await,
                "put a readable file there, or correct the profile",
            ),
            Source::Url(url) => {
                (self.upstream.check(&url).await, "correct the URL, or let this host reach it")
            }
        };
        checked.map_err(|error| with_cure(&error, cure))
    }

    async fn image_file(&self, file: &BootFile) -> Result<(), String> {
        let (checked, cure) = match &file.location {
            Location::Directory(path) => (
                self.files.verify(path, &file.sha256).await,
                "restore the file, or publish a newer version",
            ),
            Location::Web(url) if file.size.is_some_and(|size| size > self.cache_size.0 as u64) => {
                let (file, limit) = (Source::Url(url.clone()), self.cache_size);
                return Err(format!("{file} does not fit in {limit}; raise --file-cache-size"));
            }
            Location::Web(url) => {
                (self.upstream.check(url).await, "repair that source, or let this host reach it")
            }
        };
        checked.map_err(|error| with_cure(&error, cure))
    }
}

fn with_cure(error: &FileError, cure: &str) -> String {
    match error {
        FileError::Outside(_) => {
            format!("{error}; move it under one, or add --file-root for its directory")
        }
        _ => format!("{error}; {cure}"),
    }
}
