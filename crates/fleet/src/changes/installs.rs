//! Arms machines to install. Nothing else can allow a disk to be erased.

use firstlight_model::{Boot, BootProfile, FieldError, Key, Limits, StoredInstance};

use super::change_set::ChangeSet;
use crate::{
    attempt::AttemptState,
    disk_permit::DiskPermit,
    error::{Code, Error},
    membership::Membership,
};

#[derive(Clone, Default)]
pub struct InstallOrder {
    pub instances: Vec<Key>,
    /// In place of the one that each machine's `boot` names.
    pub profile: Option<String>,
    pub erase: bool,
    /// The [targets](Membership::install_target) that an operator has agreed to, if one was asked.
    pub confirmed: Option<Vec<String>>,
}

impl ChangeSet<'_, '_, '_> {
    /// An attempt at the same profile that is under way goes on, with this order's `erase`. One that
    /// only awaits its first boot is replaced if the order is to erase.
    pub fn install(
        &mut self,
        old: StoredInstance,
        order: &InstallOrder,
        limits: &Limits,
    ) -> Result<(), Error> {
        let objects = self.edit.objects().clone();
        let before = Membership::new(&old, &objects);
        let refuse =
            |code, problem: String| Error::Refused(code, format!("{}: {problem}", old.label()));
        let current = before.boot().map(|boot| boot.profile);
        let Some(profile) = order.profile.as_deref().or(current) else {
            let problem = "neither it nor its groups have a `boot`; name a profile with --profile";
            return Err(refuse(Code::Invalid, problem.to_owned()));
        };
        if objects.get::<BootProfile>(profile).is_none() {
            let problem = format!("there is no profile {profile}");
            return Err(Error::Field(Code::MissingReference, FieldError::new("profile", problem)));
        }
        let mut new = old.clone();
        if current != Some(profile) {
            let boot = Boot { profile: profile.to_owned(), once: true, spent: false };
            new.record_mut().instance.boot = Some(boot);
        }

        let after = Membership::new(&new, &objects);
        let Some(target) = after.install_target() else {
            let problem = format!(
                "profile {profile} has no `install`; name one that has with --profile, or use \
                 `firstlight boot --once`"
            );
            return Err(refuse(Code::Invalid, problem));
        };
        if new.instance().macs.is_empty() {
            return Err(refuse(Code::Invalid, "it has no `macs`, so it cannot netboot".to_owned()));
        }
        if let Some(fault) = after.first_fault(limits) {
            return Err(refuse(Code::RenderFailed, fault.to_string()));
        }
        if order.confirmed.as_ref().is_some_and(|confirmed| !confirmed.contains(&target)) {
            let problem = "its MACs or its disk hints have changed since you were asked; try again";
            return Err(refuse(Code::TargetChanged, problem.to_owned()));
        }

        let mut status = before.status();
        let state = status.attempt.as_ref().filter(|_| before.once().is_some()).map(|it| it.state);
        if current != Some(profile) && state.is_some_and(AttemptState::netboots) {
            // Or the manifest that names the displaced profile would arm that over this install.
            status.advance(AttemptState::Cancelled, self.edit.now());
        }
        let goes_on = current == Some(profile)
            && state
                .is_some_and(|it| it.netboots() || (it == AttemptState::Installed && !order.erase));
        if !goes_on {
            status.arm(profile);
        }
        if let Some(attempt) = &mut status.attempt {
            attempt.starts = None;
            attempt.erase = order.erase.then(|| DiskPermit::new(target, self.edit.now()));
        }
        self.save_boot(old, new, status)
    }
}
