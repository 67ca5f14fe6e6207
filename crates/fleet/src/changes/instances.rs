//! Changes to instances.

use std::collections::HashSet;

use firstlight_model::{
    Boot, BootProfile, DeclaredInstance, FieldError, Instance, Key, Mac, StoredInstance,
};
use firstlight_store::{Claim, Taken};
use jiff::SignedDuration;
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    change_set::ChangeSet,
    receipt::{Change, Outcome, Subject},
};
use crate::{
    attempt::{Attempt, AttemptState},
    error::{Code, Error},
    membership::{Membership, installs},
    status::MachineStatus,
};

/// How many of a manifest's instances are read ahead for at a time.
const PREFETCH: usize = 256;
/// For this long, giving an installed machine's MAC to an instance that netboots gets a warning.
const MAC_MEMORY: SignedDuration = SignedDuration::from_hours(90 * 24);

fn conflict(field: &str, problem: impl std::fmt::Display) -> Error {
    Error::Field(Code::Conflict, FieldError::new(field, problem))
}

impl ChangeSet<'_, '_, '_> {
    pub fn existing(&self, key: &Key) -> Result<StoredInstance, Error> {
        let old = self.edit.find(key)?.ok_or_else(|| Error::not_found("instance", key))?;
        self.check_precondition(Some(&old)).map(|()| old)
    }

    /// A replica of the release before attempts gives the row's revision as its ETag.
    pub fn check_precondition(&self, old: Option<&StoredInstance>) -> Result<(), Error> {
        let by_etag = self.precondition.check(old.map(|old| old.etag));
        Ok(by_etag.or_else(|_| self.precondition.check(old.map(|old| old.record.revision)))?)
    }

    /// Creates or replaces the instance that a request's path names.
    pub fn put_at(&mut self, key: Key, mut declared: DeclaredInstance) -> Result<(), Error> {
        let old = self.edit.find(&key)?;
        self.check_precondition(old.as_ref())?;
        let spec = &mut declared.spec;
        let id = match (key, &old) {
            (Key::Id(id), _) => id,
            (Key::Name(name), Some(old)) => {
                spec.instance.name.get_or_insert(name);
                old.instance().id
            }
            (Key::Name(name), None) => {
                if *spec.instance.name.get_or_insert_with(|| name.clone()) != name {
                    return Err(FieldError::new("name", format!("the path says {name}")).into());
                }
                let id = spec.id.unwrap_or_else(Uuid::new_v4);
                if self.edit.find(&Key::Id(id))?.is_some() {
                    return Err(conflict("id", format!("{id} is another instance's")));
                }
                id
            }
        };
        self.put_instance(id, old, declared, String::new())
    }

    /// Creates an instance that takes nothing from any other.
    pub fn create(&mut self, declared: DeclaredInstance) -> Result<(), Error> {
        let key = declared.spec.key().ok_or_else(|| FieldError::missing("name"))?;
        if self.edit.find(&key)?.is_some() {
            return Err(conflict("", format!("there is already an instance {key}")));
        }
        self.check_precondition(None)?;
        let id = declared.spec.id.unwrap_or_else(Uuid::new_v4);
        self.put_instance(id, None, declared, String::new())?;
        let Some(taken) = self.changes.last().and_then(|it| it.taken.first()) else {
            return Ok(());
        };
        let owner = taken.name.clone().unwrap_or_else(|| taken.id.to_string());
        Err(conflict("", format!("{} belongs to instance {owner}", taken.claim)))
    }

    /// Writes a manifest's instances, so that their order does not matter.
    pub fn put_all(&mut self, instances: Vec<DeclaredInstance>) -> Result<(), Error> {
        let specs: Vec<_> = instances.iter().map(|declared| &declared.spec).collect();
        let mut renamed = self.edit.free_old_names(&specs)?;
        let first_change = self.changes.len();
        let mut rest = instances.into_iter();
        for position in 0..rest.len() {
            if position % PREFETCH == 0 {
                let next = rest.as_slice().iter().take(PREFETCH);
                self.edit.prefetch(&next.map(|declared| &declared.spec).collect::<Vec<_>>())?;
            }
            let Some(declared) = rest.next() else { break };
            let mut old = declared.spec.key().map_or(Ok(None), |key| self.edit.find(&key))?;
            if let Some(old) = &mut old
                && let Some(name) = renamed.remove(&old.instance().id)
            {
                old.record_mut().instance.name = Some(name);
            }
            self.check_precondition(old.as_ref())?;
            let id = declared.spec.id.or(old.as_ref().map(|old| old.instance().id));
            let place = format!("instances[{position}]");
            self.put_instance(id.unwrap_or_else(Uuid::new_v4), old, declared, place.clone())
                .map_err(|error| error.within(&place))?;
        }
        // One that lost a claim to an earlier entry may have needed no write of its own.
        let changes = &mut self.changes[first_change..];
        let losers: HashSet<_> = changes.iter().flat_map(|it| &it.taken).map(|it| it.id).collect();
        for change in changes.iter_mut().filter(|it| it.outcome == Outcome::Unchanged) {
            if change.subject.id().is_some_and(|id| losers.contains(&id)) {
                change.outcome = Outcome::Updated;
            }
        }
        Ok(())
    }

    pub fn put_instance(
        &mut self,
        id: Uuid,
        old: Option<StoredInstance>,
        declared: DeclaredInstance,
        place: String,
    ) -> Result<(), Error> {
        let DeclaredInstance { spec, additions, status: printed, .. } = declared;
        if spec.id.is_some_and(|given| given != id) {
            let problem = format!("this instance's id is {id}, and an id cannot change");
            return Err(FieldError::new("id", problem).into());
        }
        let mut new = old.clone().unwrap_or_else(|| self.edit.draft(id));
        let mut status = MachineStatus::of(&new);
        new.set_additions(additions);
        let record = new.record_mut();
        record.instance = Instance { id, ..spec.instance };
        // What an operator writes no longer expires as an upstream's reply does.
        record.fetched_at = [None; 2];
        if let Some(old) = &old
            && is_mid_install(
                &Membership::new(old, self.edit.objects()),
                record.instance.boot.as_ref(),
            )
        {
            record.instance.boot.clone_from(&old.instance().boot);
        }

        let once = Membership::new(&new, self.edit.objects()).once().map(str::to_owned);
        status.follow(once.as_deref());
        let followed = status.clone();
        let own_spent = new.instance().boot.iter().filter(|it| it.spent).map(|it| &it.profile);
        for profile in own_spent.chain(&spec.spent_profile) {
            status.restore_spent(profile, ending(printed.as_ref(), profile));
            status.follow(once.as_deref());
        }
        status.set_views(new.record_mut(), once.as_deref());

        if let Some(old) = &old {
            let is_same = old.instance() == new.instance()
                && old.additions() == new.additions()
                && old.record.fetched_at == new.record.fetched_at;
            if is_same && status == followed {
                self.changes.push(Change::unchanged(Subject::Instance(old.clone()), place));
                return Ok(());
            }
            let is_ours = |status: &&Value| status["created_at"] == json!(old.record.created_at);
            let name = format!("instance {}", old.label());
            self.check_not_stale(printed.as_ref().filter(is_ours), old.etag, name)?;
            let lost = old.instance().macs.iter().filter(|mac| !new.instance().macs.contains(mac));
            self.retire_macs(old, lost.copied())?;
        }
        status.store(&mut new, once.as_deref(), self.edit.next_revision(), self.edit.now());
        let taken = self.edit.save(old.as_ref(), &mut new)?;
        self.retire_taken_macs(&taken)?;
        let change = Change::new(old.map(Subject::Instance), Subject::Instance(new), place);
        self.changes.push(Change { taken, ..change });
        Ok(())
    }

    pub fn delete_instance(&mut self, old: StoredInstance) -> Result<(), Error> {
        self.retire_macs(&old, old.instance().macs.iter().copied())?;
        self.edit.delete(&old)?;
        self.changes.push(Change::deleted(Subject::Instance(old)));
        Ok(())
    }

    /// Sets what an instance boots. Unlike any other write, this arms a spent `once` again.
    pub fn arm(&mut self, old: StoredInstance, mut boot: Boot) -> Result<(), Error> {
        if self.edit.objects().get::<BootProfile>(&boot.profile).is_none() {
            let problem = format!("there is no profile {}", boot.profile);
            return Err(Error::Field(Code::MissingReference, FieldError::new("profile", problem)));
        }
        boot.once |= installs(self.edit.objects(), &boot.profile);
        let mut status = MachineStatus::of(&old);
        if boot.once {
            status.arm(&boot.profile);
        }
        if boot.spent {
            status.advance(AttemptState::Up, self.edit.now());
        }
        let mut new = old.clone();
        new.record_mut().instance.boot = Some(boot);
        self.save_boot(old, new, status)
    }

    /// Leaves a machine to its disk. A `once` stays declared, so its manifest does not arm it again.
    pub fn cancel(&mut self, old: StoredInstance) -> Result<(), Error> {
        let objects = self.edit.objects().clone();
        if Membership::new(&old, &objects).netboot().is_none() {
            // An attempt whose group has lost its `boot` would go on if the group got that back.
            let mut status = MachineStatus::of(&old);
            if status.attempt.as_ref().is_some_and(|attempt| attempt.state.netboots()) {
                status.advance(AttemptState::Cancelled, self.edit.now());
                return self.save_boot(old.clone(), old, status);
            }
            self.changes.push(Change::unchanged(Subject::Instance(old), String::new()));
            return Ok(());
        }
        let mut new = old.clone();
        new.record_mut().instance.boot.take_if(|it| !it.once && !installs(&objects, &it.profile));
        let membership = Membership::new(&new, &objects);
        if let Some(group) = membership.boot().filter(|boot| !boot.once).and_then(|it| it.group) {
            let problem = format!(
                "group {group} has it netboot every time; change that group, or take the machine \
                 out of it"
            );
            return Err(conflict("", problem));
        }
        let mut status = membership.status();
        if membership.netboot().is_some() {
            status.advance(AttemptState::Cancelled, self.edit.now());
        }
        self.save_boot(old, new, status)
    }

    pub fn save_boot(
        &mut self,
        old: StoredInstance,
        mut new: StoredInstance,
        mut status: MachineStatus,
    ) -> Result<(), Error> {
        let once = Membership::new(&new, self.edit.objects()).once().map(str::to_owned);
        status.follow(once.as_deref());
        status.store(&mut new, once.as_deref(), self.edit.next_revision(), self.edit.now());
        self.edit.save_boot(&old, &mut new)?;
        let (old, new) = (Subject::Instance(old), Subject::Instance(new));
        self.changes.push(Change::new(Some(old), new, String::new()));
        Ok(())
    }

    fn retire_taken_macs(&mut self, taken: &[Taken]) -> Result<(), Error> {
        for Taken { claim, id, .. } in taken {
            if let Claim::Mac(mac) = claim
                && let Some(loser) = self.edit.find(&Key::Id(*id))?
            {
                self.retire_macs(&loser, [*mac].into_iter())?;
            }
        }
        Ok(())
    }

    /// Its disk goes with the MAC, to whichever instance has that next.
    fn retire_macs(
        &mut self,
        owner: &StoredInstance,
        macs: impl Iterator<Item = Mac>,
    ) -> Result<(), Error> {
        let mut macs = macs.peekable();
        if macs.peek().is_none() || !MachineStatus::of(owner).installed {
            return Ok(());
        }
        if self.lost_macs.is_empty() {
            self.edit.forget_macs_retired_before(self.edit.now() - MAC_MEMORY)?;
        }
        for mac in macs {
            self.edit.retire_mac(mac, &owner.label())?;
            self.lost_macs.push((mac, owner.label()));
        }
        Ok(())
    }
}

/// Whether `install --profile` has our installer running, and `declared` is only what the manifest
/// said before that. A server that restarts applies its manifest, and must not stop the write.
fn is_mid_install(machine: &Membership<'_>, declared: Option<&Boot>) -> bool {
    if machine.install().is_none() {
        return false;
    }
    let status = machine.status();
    let is_running =
        |it: &Attempt| it.by_command && it.state.netboots() && it.state != AttemptState::Armed;
    status.attempt.as_ref().is_some_and(is_running)
        && declared.is_none_or(|boot| status.has_displaced(&boot.profile))
}

/// How a spent `once` ended. An export says so if the machine did not come up.
fn ending(printed: Option<&Value>, profile: &str) -> AttemptState {
    let attempt = printed.map(|status| &status["attempt"]).filter(|it| it["profile"] == profile);
    let state = attempt.and_then(|attempt| AttemptState::deserialize(&attempt["state"]).ok());
    state.filter(|state| !state.netboots()).unwrap_or(AttemptState::Up)
}
