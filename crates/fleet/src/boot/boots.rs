//! Decides what each machine boots, and which address it is leased.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use firstlight_model::{Address, Mac, Profile};
use firstlight_netboot::{
    Arch, BootFile, Lease, Linux, LocalFiles, Netboot, NoLease, Plan, Query, Refusal, Role,
    Segment, Source, Stage,
};

use super::{
    choice::{Choice, ParsedProfiles, ScriptRequest, why_left_to_disk},
    images::{Image, Images},
    lease::LeasePolicy,
};
use crate::{
    attempt::AttemptState,
    catalog::Catalog,
    error::Code,
    fleet::Fleet,
    install::{InstallPolicy, Installs, arch_name},
    machines::Machine,
    membership::Urls,
};

/// How long to wait for the catalog. Firmware gives a proxy's offer about two seconds.
pub(super) const DHCP_TIMEOUT: Duration = Duration::from_millis(500);
const SCRIPT_TIMEOUT: Duration = Duration::from_secs(60);

/// UEFI goes on to its next entry only if the program that it started fails.
const LOCAL_BOOT_SCRIPT: &str = "#!ipxe\necho Firstlight: going on to the disk\nexit 1\n";

/// Only firmware tells a machine's architecture, and none is asking.
const ASSUMED_ARCH: &str =
    " Its `image` has no `arch`, so this assumes amd64; arm64 firmware asks for an arm64 image.";

/// The flags of `firstlight serve` describe each value.
pub struct BootPolicy {
    pub default_profile: Option<String>,
    pub boot_networks: Vec<Address>,
    pub leases: LeasePolicy,
    pub catalog: Catalog,
    pub local_files: LocalFiles,
    /// Whether this server answers DHCP itself.
    pub has_listeners: bool,
    /// Without it, a profile with an `install` boots nothing.
    pub install: Option<InstallPolicy>,
}

pub struct Boots {
    pub(super) fleet: Arc<Fleet>,
    default_profile: Option<String>,
    boot_networks: Vec<Address>,
    leases: LeasePolicy,
    has_listeners: bool,
    has_local_boot: bool,
    images: Images,
    pub(super) installs: Option<Installs>,
    local_files: LocalFiles,
    profiles: ParsedProfiles,
    /// It serves the files. Weak, since it holds this through its booter.
    netboot: OnceLock<Weak<Netboot>>,
}

enum Decision {
    Netboot(Choice),
    /// With the reason why it does not netboot.
    SendToDisk(Refusal),
}

impl Boots {
    pub fn new(fleet: Arc<Fleet>, policy: BootPolicy) -> Self {
        let BootPolicy {
            default_profile,
            boot_networks,
            leases,
            catalog,
            local_files,
            has_listeners,
            install,
        } = policy;
        default_profile.iter().for_each(|name| fleet.changes.set_default_profile(name));
        Self {
            fleet,
            default_profile,
            boot_networks,
            leases,
            has_listeners,
            has_local_boot: install.as_ref().is_some_and(|policy| policy.local_boot),
            installs: install.map(|it| Installs::new(it, catalog.clone(), local_files.clone())),
            images: Images::new(catalog),
            local_files,
            profiles: ParsedProfiles::new(),
            netboot: OnceLock::new(),
        }
    }

    /// Names what serves the files. Only the first call counts.
    pub fn serve_files_by(&self, netboot: &Arc<Netboot>) {
        self.netboot.get_or_init(|| Arc::downgrade(netboot));
    }

    /// Whether the machine may go on to this stage.
    ///
    /// Firmware waits minutes for an offer, but gives up at once on a loader that is refused. So a
    /// machine that is sent to its disk gets the one, and not the other.
    pub async fn admit(&self, query: Query) -> Result<(), Refusal> {
        let is_offer = matches!(query.stage, Stage::Dhcp | Stage::BootServer);
        match self.choose(query.mac).await? {
            Decision::Netboot(choice) if is_offer => self.dry_run(&choice, query.arch).await,
            Decision::Netboot(_) => Ok(()),
            Decision::SendToDisk(_) if is_offer => Ok(()),
            Decision::SendToDisk(reason) => Err(reason),
        }
    }

    /// What the machine boots. Anyone can name a MAC, so a script that tells of a record is not for
    /// just anyone.
    pub async fn script(&self, query: Query, request: ScriptRequest) -> Result<Plan, Refusal> {
        let Decision::Netboot(choice) = self.choose(query.mac).await? else {
            return Ok(Plan::Script(LOCAL_BOOT_SCRIPT.to_owned()));
        };
        let Some(machine) = &choice.machine else {
            return self
                .linux(&choice, query.arch, request.server_url, false)
                .await
                .map(Plan::Linux);
        };
        let owner = self.fleet.required_store().map_err(Refusal::new)?.by_address(request.caller);
        let owner = owner.await.map_err(Refusal::new)?;
        let owner = owner.as_ref().map(|owner| &owner.instance);
        let other = owner.filter(|owner| owner.id != machine.instance().id);
        if choice.parsed.cmdline.is_personal() {
            if let Some(other) = other {
                let other = other.name.clone().unwrap_or(other.id.to_string());
                let caller = request.caller;
                let problem = format!("it asks from {caller}, an address of instance {other}");
                return Err(Refusal::new(problem));
            }
            let is_near = owner.is_some() || self.is_on_boot_network(request.caller);
            let requires_token = self.fleet.require_token || machine.instance().require_token;
            choice.check_secret(&request, is_near, requires_token)?;
        }
        if choice.parsed.install.is_some() {
            return Box::pin(self.installer(&choice, query.arch, request.direct_url)).await;
        }
        self.linux(&choice, query.arch, request.server_url, other.is_none()).await.map(Plan::Linux)
    }

    /// What the machine boots, for a trusted program that boots it in our place.
    pub async fn script_for_admin(&self, mac: Mac, server_url: String) -> Result<Linux, Refusal> {
        let choice = match self.choose(mac).await? {
            Decision::Netboot(choice) => choice,
            Decision::SendToDisk(reason) => return Err(reason),
        };
        self.dry_run(&choice, None).await?;
        if choice.parsed.install.is_none() {
            return self.linux(&choice, None, server_url, true).await;
        }
        match self.installer(&choice, None, server_url).await? {
            Plan::Linux(linux) => Ok(linux),
            Plan::Script(_) => Err(choice.fault("its RAM system is still being built")),
        }
    }

    /// The address reserved for `mac`, whether or not it may netboot.
    pub async fn lease(&self, mac: Mac, segment: &Segment) -> Result<Lease, NoLease> {
        let machine = self.fleet.machines.by_mac(mac).await.map_err(Refusal::new)?;
        let machine = machine.ok_or_else(|| Refusal::new("no instance has this MAC"))?;
        let nameservers = &self.fleet.views.settings().nameservers;
        self.leases.lease(machine.instance(), mac, segment, nameservers)
    }

    /// Says in words what the machine's firmware would get, by deciding and issuing nothing.
    pub(crate) async fn explain(&self, mac: Mac) -> String {
        let choice = match self.choose(mac).await {
            Ok(Decision::Netboot(choice)) => choice,
            Ok(Decision::SendToDisk(reason)) => return format!("Sent to its disk: {reason}."),
            Err(reason) => return format!("No answer: {reason}."),
        };
        let mut text = match self.dry_run(&choice, None).await {
            Ok(()) if self.has_listeners => describe(&choice),
            Ok(()) => {
                describe(&choice) + " This server has no --netboot, so another must send it here."
            }
            Err(reason) => format!("No answer: {reason}."),
        };
        if choice.parsed.profile.image.as_ref().is_some_and(|image| image.arch.is_none()) {
            text.push_str(ASSUMED_ARCH);
        }
        text
    }

    fn is_on_boot_network(&self, caller: IpAddr) -> bool {
        self.boot_networks.iter().any(|network| network.contains(caller))
    }

    async fn choose(&self, mac: Mac) -> Result<Decision, Refusal> {
        let machine = self.fleet.machines.by_mac(mac).await.map_err(Refusal::new)?;
        let parsed = match &machine {
            Some(machine) => {
                let Some(name) = machine.record().netboot_profile() else {
                    let membership = machine.membership();
                    let reason = Refusal::new(why_left_to_disk(&membership));
                    let is_sent = membership.is_sent_to_disk(self.has_local_boot);
                    return if is_sent { Ok(Decision::SendToDisk(reason)) } else { Err(reason) };
                };
                // An installer would erase the disk, and only then find that it has no userdata.
                machine.check_documents().map_err(Refusal::new)?;
                self.profiles.get(machine.objects(), name)?
            }
            None => {
                let problem = "no instance has this MAC, and there is no --default-profile";
                let name = self.default_profile.as_deref().ok_or(Refusal::new(problem))?;
                let store = self.fleet.required_store().map_err(Refusal::new)?;
                self.profiles.get(&store.objects(), name)?
            }
        };
        Ok(Decision::Netboot(Choice { mac, machine, parsed }))
    }

    /// Finds now what would fail later, so that the machine goes on to its disk in place of iPXE.
    async fn dry_run(&self, choice: &Choice, arch: Option<Arch>) -> Result<(), Refusal> {
        if choice.parsed.install.is_some() {
            return Box::pin(self.prepare_installer(choice, arch)).await;
        }
        if let Some(machine) = choice.machine.clone().filter(Machine::has_profile_files) {
            let limits = self.fleet.machines.limits;
            let check = move || machine.membership().first_fault_in_files(&limits);
            let fault = self.fleet.machines.cache.off_worker(check).await.map_err(Refusal::new)?;
            fault.map_or(Ok(()), |fault| Err(Refusal::new(fault)))?;
        }
        let image = match &choice.parsed.profile.image {
            None => None,
            Some(query) => match self.images.resolve(query, arch, DHCP_TIMEOUT).await {
                Some(found) => Some(found.map_err(|reason| choice.fault(reason))?),
                // A slow search goes on while the machine loads iPXE.
                None => return Ok(()),
            },
        };
        let urls = Urls::placeholder();
        choice.cmdline(&urls, &self.image_variables(image.as_deref(), choice.mac, &urls.server))?;
        for file in self.boot_files(choice, image.as_deref()).await {
            if let Source::Path(path) = &file.source {
                self.local_files.check_async(path).await.map_err(|error| choice.fault(error))?;
            }
        }
        Ok(())
    }

    /// `is_the_machine` says that the script is taken to go to the machine, whose attempt so begins.
    async fn linux(
        &self,
        choice: &Choice,
        arch: Option<Arch>,
        server_url: String,
        is_the_machine: bool,
    ) -> Result<Linux, Refusal> {
        let image =
            self.image(&choice.parsed.profile, arch).await.map_err(|it| choice.fault(it))?;
        let variables = self.image_variables(image.as_deref(), choice.mac, &server_url);
        let mut files = self.boot_files(choice, image.as_deref()).await.into_iter();
        let kernel = files.next().ok_or_else(|| choice.fault("it names no kernel"))?;
        let mut urls = Urls::without_ticket(&server_url);
        if let Some(machine) = choice.machine.as_ref().filter(|_| is_the_machine) {
            let attempt = self.begin(choice, machine, arch, &variables).await?;
            if choice.parsed.cmdline.has_metadata_url() {
                let (tickets, record) = (&self.fleet.tickets, machine.record());
                let ticket = match attempt {
                    Some(attempt) => tickets.for_attempt(record, attempt),
                    None => tickets.issue(record).map(|(ticket, _)| ticket),
                };
                urls = Urls::with_ticket(server_url, &ticket.map_err(Refusal::new)?);
            }
        }
        let cmdline = choice.cmdline(&urls, &variables)?;
        Ok(Linux { kernel, initrds: files.collect(), cmdline, message: String::new() })
    }

    /// Moves an armed attempt to booting, and gives its id. `None` if it boots so every time.
    pub(super) async fn begin(
        &self,
        choice: &Choice,
        machine: &Machine,
        arch: Option<Arch>,
        image: &BTreeMap<String, String>,
    ) -> Result<Option<u64>, Refusal> {
        let is_once = machine.instance().boot.as_ref().is_some_and(|boot| boot.once);
        let Some(attempt) = is_once.then(|| machine.membership().attempt()).flatten() else {
            return Ok(None);
        };
        if attempt.state != AttemptState::Armed && choice.parsed.install.is_none() {
            return Ok(attempt.id);
        }
        // A script that cannot be made begins nothing.
        choice.cmdline(&Urls::placeholder(), image)?;
        match Box::pin(self.fleet.progress.begin(machine, &attempt.profile, arch_name(arch))).await
        {
            Ok(Some(attempt)) if attempt.state == AttemptState::Failed => {
                Err(Refusal::new(attempt.message.unwrap_or_default()))
            }
            Ok(attempt) => Ok(attempt.and_then(|attempt| attempt.id)),
            // Machines go on booting while the database takes no writes.
            Err(cause) if matches!(cause.code(), Code::Unavailable | Code::DiskFull) => {
                tracing::warn!(%cause, mac = %choice.mac, "cannot store that this attempt has begun");
                Ok(attempt.id)
            }
            Err(cause) => Err(Refusal::new(cause)),
        }
    }

    /// `None` for a profile that names its files.
    pub(super) async fn image(
        &self,
        profile: &Profile,
        arch: Option<Arch>,
    ) -> Result<Option<Arc<Image>>, String> {
        let Some(query) = &profile.image else { return Ok(None) };
        let found = self.images.resolve(query, arch, SCRIPT_TIMEOUT).await;
        found.ok_or("the search for its image has not ended yet")?.map(Some)
    }

    pub(super) fn image_variables(
        &self,
        image: Option<&Image>,
        mac: Mac,
        server_url: &str,
    ) -> BTreeMap<String, String> {
        let (Some(image), Some(netboot)) = (image, self.netboot()) else { return BTreeMap::new() };
        image.variables(|file| format!("{server_url}{}", netboot.file_path(mac, Role::Other, file)))
    }

    /// `None` once the server has stopped.
    pub(super) fn netboot(&self) -> Option<Arc<Netboot>> {
        self.netboot.get()?.upgrade()
    }

    /// A relative path is taken from the first root that has it.
    pub(super) async fn locate(&self, source: &Source) -> BootFile {
        match source {
            Source::Path(path) => Source::Path(self.local_files.locate_async(path).await).into(),
            url => url.clone().into(),
        }
    }

    /// The kernel, and then the initrds.
    async fn boot_files(&self, choice: &Choice, image: Option<&Image>) -> Vec<BootFile> {
        if let Some(image) = image {
            return image.boot_files();
        }
        let mut files = Vec::new();
        for source in &choice.parsed.sources {
            files.push(self.locate(source).await);
        }
        files
    }
}

fn describe(choice: &Choice) -> String {
    let profile = &choice.parsed.profile;
    if let Some(install) = &choice.parsed.install {
        return format!("The profile {}, which installs {}, once.", profile.name, install.image);
    }
    let what = match (choice.parsed.sources.first(), &profile.image) {
        (Some(kernel), _) => format!(", with the kernel {kernel}"),
        (None, Some(image)) => format!(", with the catalog's image of {}", image.release),
        (None, None) => String::new(),
    };
    let when = match choice.machine.as_ref().map(|machine| &machine.instance().boot) {
        None => "as the --default-profile",
        Some(Some(boot)) if boot.once => "until it phones home",
        Some(_) => "at every boot",
    };
    format!("The profile {}{what}, {when}.", profile.name)
}
