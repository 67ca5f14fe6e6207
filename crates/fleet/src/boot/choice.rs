//! The profile that one machine is set to netboot, and who may be told its script.

use std::{collections::BTreeMap, fmt::Display, net::IpAddr, sync::Arc};

use firstlight_model::{
    BootProfile, Mac, Objects, Profile, Resource, Revision, Variables,
    cmdline::CmdlineTemplate,
    install::{InstallSetting, URL_ARGUMENT},
};
use firstlight_netboot::{Cmdline, Refusal, Source};
use quick_cache::sync::Cache;

use crate::{
    attempt::AttemptState,
    machines::Machine,
    membership::{Membership, Urls},
};

const MAX_PARSED_PROFILES: usize = 1024;

/// Who asks for a boot script, and how.
pub struct ScriptRequest {
    pub caller: IpAddr,
    /// The URL at which the caller reached us, without a final slash.
    pub server_url: String,
    /// Likewise, but never the `--public-url`, which may lead to another replica or need TLS.
    pub direct_url: String,
    /// It came through a proxy that is not trusted.
    pub is_relayed: bool,
    /// It says that it is iPXE.
    pub is_boot_loader: bool,
}

/// The parts of a profile that are the same for every machine.
pub(super) struct Parsed {
    pub profile: Profile,
    /// The kernel and then the initrds. Empty if the profile names an image.
    pub sources: Vec<Source>,
    pub cmdline: CmdlineTemplate,
    pub install: Option<InstallSetting>,
}

pub(super) struct ParsedProfiles(Cache<(String, Revision), Arc<Parsed>>);

/// A machine that is set to netboot.
pub(super) struct Choice {
    pub mac: Mac,
    /// `None` for a machine that gets the default profile.
    pub machine: Option<Machine>,
    pub parsed: Arc<Parsed>,
}

fn fault(profile: &Profile, problem: impl Display) -> Refusal {
    Refusal::new(format!("profile {}: {problem}", profile.name))
}

impl ParsedProfiles {
    pub fn new() -> Self {
        Self(Cache::new(MAX_PARSED_PROFILES))
    }

    pub fn get(&self, objects: &Objects, name: &str) -> Result<Arc<Parsed>, Refusal> {
        let missing = || Refusal::new(format!("there is no profile {name}"));
        let stored = objects.find(BootProfile::SINGULAR, name).ok_or_else(missing)?;
        self.0.get_or_insert_with(&(name.to_owned(), stored.revision), || {
            let whole = stored.object.downcast::<BootProfile>().ok_or_else(missing)?;
            let BootProfile { profile, install, .. } = whole;
            let cmdline = match install {
                Some(_) => &installer_cmdline(&profile.cmdline),
                None => &profile.cmdline,
            };
            let sources = profile.kernel.iter().chain(&profile.initrd).map(|it| Source::parse(it));
            Ok(Arc::new(Parsed {
                sources: sources
                    .collect::<Result<_, _>>()
                    .map_err(|error| fault(profile, error))?,
                cmdline: CmdlineTemplate::new(cmdline).map_err(|it| fault(profile, it))?,
                profile: profile.clone(),
                install: install.clone(),
            }))
        })
    }
}

/// `extra` is the profile's own. Most servers' consoles are on the first serial port, at this speed.
fn installer_cmdline(extra: &str) -> String {
    let consoles =
        if extra.contains("console=") { "" } else { " console=ttyS0,115200 console=tty0" };
    format!("{URL_ARGUMENT}={{{{ metadata_url }}}} BOOTIF={{{{ mac }}}} quiet{consoles} {extra}")
}

/// Why a machine that has a record does not netboot.
pub(super) fn why_left_to_disk(membership: &Membership<'_>) -> String {
    let reason = match membership.boot().and(membership.attempt()).map(|attempt| attempt.state) {
        None => return "its instance has no `boot` setting, so it is left to its disk".to_owned(),
        Some(AttemptState::Failed) => "its attempt has failed",
        Some(AttemptState::Cancelled) => "its attempt was cancelled",
        Some(_) => "its `once` is spent",
    };
    let command = if membership.install().is_some() { "install" } else { "boot" };
    format!("{reason}; `firstlight {command}` arms it again")
}

impl Choice {
    pub fn fault(&self, problem: impl Display) -> Refusal {
        fault(&self.parsed.profile, problem)
    }

    pub fn cmdline(
        &self,
        urls: &Urls,
        image: &BTreeMap<String, String>,
    ) -> Result<Cmdline, Refusal> {
        let (mac, image) = (Some(self.mac), Some(image));
        let render = |variables: &Variables<'_>| self.parsed.cmdline.render_for(variables);
        let line = match &self.machine {
            Some(machine) => machine.membership().with_variables(urls, mac, image, render),
            None => {
                let mut variables = Variables::default();
                (variables.mac, variables.image) = (mac, image);
                (variables.server_url, variables.metadata_url) = (&urls.server, &urls.metadata);
                render(&variables)
            }
        };
        Cmdline::literal(&line.map_err(|error| self.fault(error))?)
            .map_err(|error| self.fault(error))
    }

    /// For a script that may hold a secret. `is_near` says that the caller is at one of the
    /// machine's addresses, or on a boot network.
    pub fn check_secret(
        &self,
        request: &ScriptRequest,
        is_near: bool,
        requires_token: bool,
    ) -> Result<(), Refusal> {
        let cmdline = &self.parsed.cmdline;
        if !cmdline.may_hold_secret() {
            return Ok(());
        }
        let secret = if cmdline.has_metadata_url() { "a ticket" } else { "its metadata" };
        let refuse = |why: &str| Err(Refusal::new(format!("its script holds {secret}, and {why}")));
        if !is_near {
            let caller = request.caller;
            return refuse(&format!(
                "{caller} is neither one of its addresses nor in --boot-networks"
            ));
        }
        if request.is_relayed {
            return refuse("the request came through a proxy that is not in --trusted-proxies");
        }
        // Tokens are required so that a program in the guest that can be made to fetch a URL gets
        // nothing. Such a program seldom lets its attacker choose this header.
        if requires_token && !request.is_boot_loader {
            return refuse("tokens are required, so only iPXE may ask for it, by its User-Agent");
        }
        Ok(())
    }
}
