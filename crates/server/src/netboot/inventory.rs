//! Decides from the store what each machine boots, and who may be told.

use std::{
    net::IpAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use firstlight_model::{Mac, Record, Revision, cmdline::CmdlineTemplate};
use firstlight_netboot::{
    Arch, BootFile, Booter, Cmdline, Lease, Linux, LocalFiles, NoLease, Plan, Query, Refusal, Role,
    Segment, Source, Stage, Verdict,
};
use firstlight_store::{Store, StoredProfile};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, header};
use quick_cache::sync::Cache;

use super::Policy;
use crate::{App, catalog::Image, guest::is_relayed};

const MAX_READY_PROFILES: usize = 1024;

/// How long to wait for the catalog. Firmware gives a proxy's offer about two seconds.
const DHCP_PATIENCE: Duration = Duration::from_millis(500);
const SCRIPT_PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Inventory {
    /// Weak, since the app holds the inventory.
    app: Weak<App>,
    policy: Policy,
    local_files: LocalFiles,
    ready: Cache<(String, Revision), Arc<Ready>>,
}

/// The parts of a profile that are the same for every machine, parsed.
struct Ready {
    /// The kernel and then the initrds. Empty if the profile names an image.
    sources: Vec<Source>,
    cmdline: CmdlineTemplate,
}

/// A machine that is set to netboot.
pub(super) struct Choice {
    app: Arc<App>,
    mac: Mac,
    /// `None` for a machine that gets the default profile.
    pub record: Option<Arc<Record>>,
    pub stored: Arc<StoredProfile>,
    ready: Arc<Ready>,
}

fn store(app: &App) -> Result<&Arc<Store>, Refusal> {
    app.records.required_store().map_err(|refusal| Refusal::new(refusal.message()))
}

impl Inventory {
    pub fn new(app: &Arc<App>, policy: Policy, local_files: LocalFiles) -> Self {
        Self {
            app: Arc::downgrade(app),
            policy,
            local_files,
            ready: Cache::new(MAX_READY_PROFILES),
        }
    }

    async fn find(&self, mac: Mac) -> Result<(Arc<App>, Option<Arc<Record>>), Refusal> {
        let app = self.app.upgrade().ok_or_else(|| Refusal::new("the server is stopping"))?;
        let record = store(&app)?.by_mac(mac).await.map_err(Refusal::new)?;
        Ok((app, record))
    }

    pub async fn choose(&self, mac: Mac) -> Result<Choice, Refusal> {
        let (app, record) = self.find(mac).await?;
        let name = match record.as_deref() {
            Some(record) => record.netboot_profile().ok_or(match record.instance.boot {
                Some(_) => "its `once` is spent; `firstlight boot` arms it again",
                None => "its instance has no `boot` setting, so it is left to its disk",
            }),
            None => (self.policy.default_profile.as_deref())
                .ok_or("no instance has this MAC, and there is no --default-profile"),
        };
        let name = name.map_err(Refusal::new)?;
        let stored = store(&app)?.profile(name);
        let stored = stored.ok_or_else(|| Refusal::new(format!("there is no profile {name}")))?;
        let key = (name.to_owned(), stored.revision);
        let ready = self.ready.get_or_insert_with(&key, || Ready::new(&stored).map(Arc::new))?;
        Ok(Choice { app, mac, record, stored, ready })
    }

    /// What the machine boots. `metadata_url` starts with `base_url`, and holds a ticket.
    pub async fn linux(
        &self,
        choice: &Choice,
        arch: Option<Arch>,
        base_url: String,
    ) -> Result<Linux, Refusal> {
        let too_slow = || fault(&choice.stored, "the search for its image has not ended yet");
        let image = choice.image(arch, SCRIPT_PATIENCE).await.ok_or_else(too_slow)??;
        let metadata_url = match &choice.record {
            Some(record) if choice.ready.cmdline.has_metadata_url() => {
                let ticket =
                    choice.app.ticket(record).map_err(|why| Refusal::new(why.message()))?;
                format!("{base_url}/t/{}", ticket.0)
            }
            _ => base_url.clone(),
        };
        let cmdline = choice.cmdline(&base_url, &metadata_url, image.as_deref())?;
        let mut files = self.files(choice, image.as_deref()).await.into_iter();
        let kernel = files.next().ok_or_else(|| fault(&choice.stored, "it names no kernel"))?;
        Ok(Linux { kernel, initrds: files.collect(), cmdline, message: String::new() })
    }

    /// The kernel, and then the initrds.
    async fn files(&self, choice: &Choice, image: Option<&Image>) -> Vec<BootFile> {
        if let Some(image) = image {
            return image.boot_files();
        }
        let mut files = Vec::new();
        for source in &choice.ready.sources {
            files.push(match source {
                Source::Path(path) => {
                    Source::Path(self.local_files.locate_async(path).await).into()
                }
                url => url.clone().into(),
            });
        }
        files
    }

    /// Finds now what would fail later, so that the machine goes on to its disk in place of iPXE.
    pub async fn rehearse(&self, choice: &Choice, arch: Option<Arch>) -> Result<(), Refusal> {
        // A slow search goes on while the machine loads iPXE.
        let Some(image) = choice.image(arch, DHCP_PATIENCE).await.transpose()? else {
            return Ok(());
        };
        choice.cmdline("http://server", "http://server", image.as_deref())?;
        for file in self.files(choice, image.as_deref()).await {
            if let Source::Path(path) = &file.source {
                let checked = self.local_files.check_async(path).await;
                checked.map_err(|error| fault(&choice.stored, error))?;
            }
        }
        Ok(())
    }

    pub fn is_on_boot_network(&self, caller: IpAddr) -> bool {
        self.policy.boot_networks.iter().any(|network| network.contains(caller))
    }

    /// Anyone can name a MAC, so a script that tells of a record is not for just anyone.
    async fn check_caller(
        &self,
        choice: &Choice,
        caller: IpAddr,
        headers: &HeaderMap,
    ) -> Result<(), Refusal> {
        let cmdline = &choice.ready.cmdline;
        let Some(record) = choice.record.as_ref().filter(|_| cmdline.is_personal()) else {
            return Ok(());
        };
        let owner = store(&choice.app)?.by_address(caller).await.map_err(Refusal::new)?;
        if let Some(other) = owner.as_ref().filter(|owner| owner.instance.id != record.instance.id)
        {
            let other = other.instance.name.clone().unwrap_or(other.instance.id.to_string());
            return Err(Refusal::new(format!(
                "it asks from {caller}, an address of instance {other}"
            )));
        }
        if !cmdline.may_hold_secret() {
            return Ok(());
        }
        let secret = if cmdline.has_metadata_url() { "a ticket" } else { "its metadata" };
        let refuse = |why: &str| Err(Refusal::new(format!("its script holds {secret}, and {why}")));
        if owner.is_none() && !self.is_on_boot_network(caller) {
            return refuse(&format!(
                "{caller} is neither one of its addresses nor in --boot-networks"
            ));
        }
        if is_relayed(headers) {
            return refuse("the request came through a proxy that is not in --trusted-proxies");
        }
        // Tokens are required so that a program in the guest that can be made to fetch a URL gets
        // nothing. Such a program seldom lets its attacker choose this header.
        let requires_token =
            choice.app.config.guests.require_token || record.instance.require_token;
        if requires_token && !is_from_boot_loader(headers) {
            return refuse("tokens are required, so only iPXE may ask for it, by its User-Agent");
        }
        Ok(())
    }
}

fn is_from_boot_loader(headers: &HeaderMap) -> bool {
    let agent = headers.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
    agent.starts_with(b"iPXE/") || agent.starts_with(b"gPXE/")
}

impl Booter for Inventory {
    fn plan<'a>(&'a self, query: Query, host: &'a str) -> Verdict<'a, Arc<Plan>> {
        Box::pin(async move { self.plan_for_request(query, host, &HeaderMap::new()).await })
    }

    fn plan_for_request<'a>(
        &'a self,
        query: Query,
        host: &'a str,
        headers: &'a HeaderMap,
    ) -> Verdict<'a, Arc<Plan>> {
        Box::pin(async move {
            let choice = self.choose(query.mac).await?;
            let caller = query.caller.ok_or_else(|| Refusal::new("its address is not known"))?;
            self.check_caller(&choice, caller, headers).await?;
            let linux =
                self.linux(&choice, query.arch, choice.app.config.guests.base_url(host)).await?;
            Ok(Arc::new(Plan::Linux(linux)))
        })
    }

    fn admit(&self, query: Query) -> Verdict<'_, ()> {
        Box::pin(async move {
            let choice = self.choose(query.mac).await?;
            match query.stage {
                Stage::Dhcp | Stage::BootServer => self.rehearse(&choice, query.arch).await,
                _ => Ok(()),
            }
        })
    }

    fn lease_on<'a>(
        &'a self,
        mac: Mac,
        segment: &'a Segment,
    ) -> BoxFuture<'a, Result<Lease, NoLease>> {
        Box::pin(async move {
            let (app, record) = self.find(mac).await?;
            let record = record.ok_or_else(|| Refusal::new("no instance has this MAC"))?;
            let nameservers = &app.config.guests.settings.nameservers;
            self.policy.reservations.lease(&record.instance, mac, segment, nameservers)
        })
    }
}

impl Ready {
    fn new(stored: &StoredProfile) -> Result<Self, Refusal> {
        let profile = &stored.profile;
        let sources = profile.kernel.iter().chain(&profile.initrd).map(|text| Source::parse(text));
        Ok(Self {
            sources: sources.collect::<Result<_, _>>().map_err(|error| fault(stored, error))?,
            cmdline: CmdlineTemplate::new(&profile.cmdline)
                .map_err(|error| fault(stored, error))?,
        })
    }
}

impl Choice {
    /// `None` while a first search is under way, and `Ok(None)` for a profile that names its files.
    async fn image(
        &self,
        arch: Option<Arch>,
        patience: Duration,
    ) -> Option<Result<Option<Arc<Image>>, Refusal>> {
        let Some(query) = &self.stored.profile.image else { return Some(Ok(None)) };
        let found = self.app.images.resolve(query, arch, patience).await?;
        Some(found.map(Some).map_err(|reason| fault(&self.stored, reason)))
    }

    fn cmdline(
        &self,
        base_url: &str,
        metadata_url: &str,
        image: Option<&Image>,
    ) -> Result<Cmdline, Refusal> {
        let instance = self.record.as_ref().map(|record| &record.instance);
        let image = image.zip(self.app.boots.get()).map(|(image, boots)| {
            image.variables(|file| {
                format!("{base_url}{}", boots.netboot.file_path(self.mac, Role::Other, file))
            })
        });
        let line =
            self.ready.cmdline.render(instance, self.mac, metadata_url, &image.unwrap_or_default());
        let line = line.map_err(|error| fault(&self.stored, error))?;
        Cmdline::literal(&line).map_err(|error| fault(&self.stored, error))
    }
}

fn fault(stored: &StoredProfile, problem: impl std::fmt::Display) -> Refusal {
    Refusal::new(format!("profile {}: {problem}", stored.profile.name))
}
