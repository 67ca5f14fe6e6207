//! Boots a machine into our installer, and tells that what to do.

use std::{collections::BTreeMap, time::Duration};

use firstlight_dialects::nocloud;
use firstlight_model::{
    BootProfile, FieldError, Mac,
    install::{self, InstallSetting},
};
use firstlight_netboot::{Arch, Linux, Plan, Refusal, Role, Source};
use jiff::Timestamp;

use super::{
    boots::{Boots, DHCP_TIMEOUT},
    choice::Choice,
};
use crate::{
    attempt::{Attempt, ReportDetails, Reported},
    error::Error,
    install::{Activity, Installs, Readiness, Wait, arch_name},
    machines::Guest,
    membership::Urls,
};

/// How long a request for a script or a plan is held. The installer waits 20 s for a reply.
const HOLD: Duration = Duration::from_secs(10);
const NO_INSTALLER: &str = "this server was started without an installer";

impl Boots {
    /// Starts to make what the profile installs with, and says how far that has come.
    pub async fn prepare(&self, name: &str, wait: Wait) -> Result<Readiness<()>, Error> {
        let store = self.fleet.required_store()?;
        store.catch_up().await?;
        let objects = store.objects();
        let profile =
            objects.get::<BootProfile>(name).ok_or_else(|| Error::not_found("profile", name))?;
        let no_install = || FieldError::new("", format!("profile {name} has no `install`"));
        let setting = profile.install.as_ref().ok_or_else(no_install)?;
        let installs = self.installs.as_ref().ok_or_else(|| Error::internal(NO_INSTALLER))?;
        Ok(installs.prepare(setting, arch_name(None), wait).await)
    }

    /// The installer's orders, or else what it must wait for. It fetches the image from
    /// `direct_url`, and the installed system calls `server_url`.
    pub async fn plan(
        &self,
        guest: &Guest,
        direct_url: &str,
        server_url: String,
    ) -> Result<Result<install::Plan, Activity>, Error> {
        let machine = &guest.machine;
        let membership = machine.membership();
        let (id, attempt) = running_attempt(guest, membership.attempt())?;
        let (Some(setting), Some(target), Some(installs)) =
            (membership.install(), membership.install_target(), &self.installs)
        else {
            return Err(Error::attempt_ended("has no `install` in its profile"));
        };
        if let Err(fault) = machine.check_documents() {
            return Err(self.fail(guest, &fault.to_string()).await);
        }
        let arch = attempt.arch.as_deref().unwrap_or(arch_name(None));
        let image = match installs.image(setting, arch, Wait::up_to(HOLD)).await {
            Readiness::Ready(image) => image,
            Readiness::Working(activity) => return Ok(Err(activity)),
            Readiness::Failed(reason) => return Err(self.fail(guest, &reason).await),
        };
        let netboot = self.netboot().ok_or_else(|| Error::unavailable("the server is stopping"))?;
        let mac = machine.instance().macs.first().copied().unwrap_or(Mac([0; 6]));
        let path = netboot.file_path(mac, Role::Other, &image.source.into());

        let now = Timestamp::now();
        let name = membership.stored.label();
        let mut plan = install::Plan::new(id.to_string(), name, format!("{direct_url}{path}"));
        plan.digest = image.digest.map(|digest| digest.to_string());
        plan.disk = membership.disk_hints().cloned().unwrap_or_default();
        plan.erase = attempt.erase.is_some_and(|permit| permit.holds(&target, now));
        plan.claimed_disk = attempt.claim.filter(|it| it.target == target).map(|it| it.disk);
        plan.target = target;
        plan.boots_first = installs.boots_first;
        plan.seed = self.seed(guest, id, server_url).await?;
        Ok(Ok(plan))
    }

    /// Refuses if either part cannot be made, so that the machine goes on to its disk.
    pub(super) async fn prepare_installer(
        &self,
        choice: &Choice,
        arch: Option<Arch>,
    ) -> Result<(), Refusal> {
        let (installs, setting) = self.parts(choice)?;
        choice.cmdline(&Urls::placeholder(), &BTreeMap::new())?;
        match installs.prepare(setting, arch_name(arch), Wait::up_to(DHCP_TIMEOUT)).await {
            Readiness::Failed(reason) => Err(choice.fault(reason)),
            _ => Ok(()),
        }
    }

    /// The RAM system, or else a script that asks again. The image need not be ready yet.
    pub(super) async fn installer(
        &self,
        choice: &Choice,
        arch: Option<Arch>,
        direct_url: String,
    ) -> Result<Plan, Refusal> {
        let (installs, setting) = self.parts(choice)?;
        let (image, system) = tokio::join!(
            installs.image(setting, arch_name(arch), Wait::up_to(DHCP_TIMEOUT)),
            installs.ram_system(arch_name(arch), Wait::up_to(HOLD)),
        );
        let system = match (image, system) {
            (Readiness::Failed(reason), _) | (_, Readiness::Failed(reason)) => {
                return Err(choice.fault(reason));
            }
            (_, Readiness::Working(_)) => return Ok(ask_again(&direct_url, choice.mac, arch)),
            (_, Readiness::Ready(system)) => system,
        };
        let no_attempt = || choice.fault("its attempt cannot be stored, so it could not report");
        let machine = choice.machine.as_ref().ok_or_else(no_attempt)?;
        let variables = BTreeMap::new();
        let attempt =
            self.begin(choice, machine, arch, &variables).await?.ok_or_else(no_attempt)?;
        let ticket =
            self.fleet.tickets.for_attempt(machine.record(), attempt).map_err(Refusal::new)?;
        Ok(Plan::Linux(Linux {
            kernel: Source::Path(system.kernel).into(),
            initrds: vec![Source::Path(system.initrd).into()],
            cmdline: choice.cmdline(&Urls::with_ticket(direct_url, &ticket), &variables)?,
            message: String::new(),
        }))
    }

    fn parts<'a>(
        &'a self,
        choice: &'a Choice,
    ) -> Result<(&'a Installs, &'a InstallSetting), Refusal> {
        if choice.machine.is_none() {
            return Err(choice.fault("it installs, so it cannot be the --default-profile"));
        }
        let parts = self.installs.as_ref().zip(choice.parsed.install.as_ref());
        parts.ok_or_else(|| choice.fault(NO_INSTALLER))
    }

    async fn seed(
        &self,
        guest: &Guest,
        attempt: u64,
        server_url: String,
    ) -> Result<BTreeMap<String, Vec<u8>>, Error> {
        let machine = guest.machine.clone();
        let ticket = self.fleet.tickets.for_phone_home(machine.record(), attempt)?;
        let url = format!("{}/phone-home", Urls::with_ticket(server_url, &ticket).metadata);
        let settings = self.fleet.views.settings().clone();
        let render = move || nocloud::seed_files(machine.record(), &settings, attempt, &url);
        self.fleet.machines.cache.off_worker(render).await
    }

    /// Ends the attempt, and gives what its installer is to be told.
    async fn fail(&self, guest: &Guest, reason: &str) -> Error {
        let progress = &self.fleet.progress;
        let stored =
            progress.report(guest, Reported::Failed, reason, ReportDetails::default()).await;
        stored.err().unwrap_or_else(|| Error::attempt_ended(&format!("has failed: {reason}")))
    }
}

/// A plan holds the machine's secrets, and may allow an erase. So it is only for the ticket of an
/// attempt that has not ended.
fn running_attempt(guest: &Guest, attempt: Option<Attempt>) -> Result<(u64, Attempt), Error> {
    match guest.attempt.zip(attempt).filter(|(id, attempt)| attempt.id == Some(*id)) {
        Some((id, attempt)) if attempt.state.netboots() => Ok((id, attempt)),
        Some((_, attempt)) => {
            Err(Error::attempt_ended(&format!("has ended: it is {}", attempt.state)))
        }
        None => Err(Error::wrong_ticket(guest.attempt)),
    }
}

fn ask_again(direct_url: &str, mac: Mac, arch: Option<Arch>) -> Plan {
    let arch = arch.unwrap_or(Arch::X64) as u8;
    Plan::Script(format!(
        "#!ipxe\necho Firstlight is still building its installer.\nsleep 2\n\
         chain --replace --autofree {direct_url}/_/ipxe?arch={arch}&mac={mac}\n"
    ))
}
