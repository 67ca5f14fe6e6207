//! Judges a write once all of it is made: whether every reference holds, whether every template
//! renders for every machine, and which installed machines would netboot.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use firstlight_model::{
    BootProfile, FieldError, Group, Limits, Mac, Object, Objects, Reference, Resource,
    StoredInstance,
};
use uuid::Uuid;

use super::{
    change_set::ChangeSet,
    receipt::{Change, Outcome, Subject, Warning},
};
use crate::{
    error::{Code, Error},
    membership::{BootSetting, Membership, TemplateFault},
};

/// Other writes wait meanwhile, phone-homes among them.
const MAX_DURATION: Duration = Duration::from_secs(60);
/// Beyond this many, machines are only counted.
const MAX_NAMED: usize = 100;

#[derive(Clone)]
pub(super) struct Rules {
    pub limits: Limits,
    pub default_profile: Option<String>,
    /// Off for Hollow's writes, which never knew of such a refusal.
    pub checks_templates: bool,
}

/// Gives the warnings, or the reason to undo the write.
pub(super) fn review(set: &ChangeSet<'_, '_, '_>, rules: &Rules) -> Result<Vec<Warning>, Error> {
    check_references(set)?;
    let mut review = Review {
        changes: &set.changes,
        before: &set.objects_before,
        after: set.edit.objects(),
        rules,
        started: Instant::now(),
        reinstalls: Vec::new(),
        unnamed: 0,
        newcomers: Vec::new(),
    };
    let mut reviewed = HashSet::<Uuid>::new();
    for change in &set.changes {
        if let (Outcome::Created | Outcome::Updated, Subject::Instance(new)) =
            (change.outcome, &change.subject)
        {
            let old = change.before.as_ref().and_then(Subject::instance);
            let old = old.or((change.outcome == Outcome::Updated).then_some(new));
            review.machine(old, new, &change.place)?;
            reviewed.insert(new.instance().id);
        }
    }
    if let Some(only_with_additions) = review.scope() {
        let mut result = Ok(());
        set.edit.scan(only_with_additions, |stored| {
            if !reviewed.contains(&stored.instance().id) {
                result = review.machine(Some(&stored), &stored, "");
            }
            result.is_ok()
        })?;
        result?;
    }
    review.retired_macs(set)?;
    review.default_profile(set);
    Ok(review.into_warnings())
}

fn check_references(set: &ChangeSet<'_, '_, '_>) -> Result<(), Error> {
    let objects = set.edit.objects();
    for change in set.changes.iter().filter(|change| change.outcome == Outcome::Deleted) {
        let Subject::Object(deleted) = &change.subject else { continue };
        let (kind, name) = (deleted.object.kind(), deleted.object.name());
        let user = match objects.naming(kind.singular, name) {
            Some((object, reference)) => Some((object.to_string(), reference.clone())),
            None => (set.edit.instance_naming(kind, name)?)
                .map(|(stored, reference)| (format!("instance {}", stored.label()), reference)),
        };
        if let Some((user, reference)) = user {
            let key = reference.field.split(['.', '[']).next().unwrap_or_default();
            let verb = if key == "boot" { "boots" } else { "lists" };
            let problem = format!("{user} {verb} {name}; change its `{key}` first");
            return Err(Error::Field(Code::InUse, FieldError::new("", problem)));
        }
    }
    for change in set.changes.iter().filter(|change| change.outcome != Outcome::Deleted) {
        let references = match &change.subject {
            Subject::Object(stored) => stored.object.references().to_vec(),
            Subject::Instance(stored) => stored.additions().references(stored.instance()),
        };
        let is_missing = |it: &Reference| objects.find(it.kind, &it.name).is_none();
        if let Some(Reference { field, kind, name, .. }) = references.into_iter().find(is_missing) {
            let error = FieldError::new(field, format!("there is no {kind} {name}"));
            return Err(Error::Field(Code::MissingReference, error).within(&change.place));
        }
    }
    Ok(())
}

struct Review<'a> {
    changes: &'a [Change],
    before: &'a Objects,
    after: &'a Objects,
    rules: &'a Rules,
    started: Instant,
    reinstalls: Vec<String>,
    /// How many more there are.
    unnamed: usize,
    /// Machines that have never been installed under their present record, and would now netboot.
    newcomers: Vec<Newcomer>,
}

struct Newcomer {
    name: String,
    profile: String,
    macs: Vec<Mac>,
}

impl Review<'_> {
    /// Whether machines that were not written need a look, and if so whether those that have no
    /// groups or templates of their own can be left out.
    fn scope(&self) -> Option<bool> {
        let objects = |subject: Option<&Subject>| match subject {
            Some(Subject::Object(stored)) => Some(stored.object.clone()),
            _ => None,
        };
        let matters = self.changes.iter().any(|change| {
            let Some(object) = objects(Some(&change.subject)) else { return false };
            match (change.outcome, objects(change.before.as_ref())) {
                (Outcome::Unchanged, _) => false,
                (_, Some(old)) => bearing(&old) != bearing(&object),
                _ => bearing(&object).is_some(),
            }
        });
        let is_simple = |objects: &Objects| {
            objects.all::<BootProfile>().all(|it| it.files.is_empty() && it.install.is_none())
                && objects.all::<Group>().all(|group| {
                    group.boot.is_none()
                        && group.userdata_template.is_none()
                        && group.vendordata_template.is_none()
                })
        };
        matters.then(|| is_simple(self.before) && is_simple(self.after))
    }

    fn machine(
        &mut self,
        old: Option<&StoredInstance>,
        new: &StoredInstance,
        place: &str,
    ) -> Result<(), Error> {
        let after = Membership::new(new, self.after);
        let objects_before = self.before;
        let before = || old.map(|old| Membership::new(old, objects_before));
        if self.rules.checks_templates {
            if self.started.elapsed() > MAX_DURATION {
                let problem = format!(
                    "checking the templates for every machine takes over {MAX_DURATION:?}; make \
                     them simpler"
                );
                return Err(Error::Refused(Code::RenderFailed, problem));
            }
            // A machine that was broken before, in the same way, must not hold up other changes.
            let limits = &self.rules.limits;
            if let Some(fault) = after.first_fault(limits)
                && before().and_then(|before| before.first_fault(limits)).as_ref() != Some(&fault)
            {
                return Err(self.refusal(&fault, new, place));
            }
        }
        if let Some(boot) = after.netboot() {
            self.netboot(before().as_ref(), &after, boot);
        }
        Ok(())
    }

    /// Blames the template if this write has changed it, and otherwise the machine.
    fn refusal(&self, fault: &TemplateFault, machine: &StoredInstance, place: &str) -> Error {
        let owner = self.changes.iter().find(|change| {
            let subject = (change.subject.kind(), change.subject.name());
            fault.owner.as_ref().is_some_and(|(kind, name)| subject == (kind, Some(name.as_str())))
        });
        let name = machine.label();
        let (place, error) = match (&fault.owner, owner) {
            (None, _) if !place.is_empty() => (place, FieldError::new(&fault.field, &fault.error)),
            (_, Some(owner)) => {
                let problem = format!("{} (for instance {name})", fault.error);
                (owner.place.as_str(), FieldError::new(&fault.field, problem))
            }
            _ => (place, FieldError::new("", format!("for instance {name}: {fault}"))),
        };
        Error::Field(Code::RenderFailed, error).within(place)
    }

    fn netboot(
        &mut self,
        before: Option<&Membership<'_>>,
        after: &Membership<'_>,
        boot: BootSetting<'_>,
    ) {
        let was = before.and_then(Membership::netboot);
        let is_new = was.is_none_or(|was| (was.profile, was.once) != (boot.profile, boot.once));
        let (name, profile) = (after.stored.label(), boot.profile);
        // It may have been armed all along, and only now get the MAC of a real machine.
        let had = before.filter(|_| !is_new).map_or(&[][..], |it| &it.stored.instance().macs);
        let mut macs = after.stored.instance().macs.clone();
        macs.retain(|mac| !had.contains(mac));
        if !after.status().installed {
            if !macs.is_empty() {
                self.newcomers.push(Newcomer { name, profile: profile.to_owned(), macs });
            }
        } else if is_new || !macs.is_empty() {
            let when = if boot.once { "at its next start" } else { "at every start" };
            let cause =
                boot.group.map(|group| format!(", as group {group} says")).unwrap_or_default();
            self.warn(format!("{name} is installed, and would netboot {profile} {when}{cause}"));
        }
    }

    /// A machine that is renamed, or deleted and made again, has a new record and its old disk.
    fn retired_macs(&mut self, set: &ChangeSet<'_, '_, '_>) -> Result<(), Error> {
        let newcomers = std::mem::take(&mut self.newcomers);
        let macs: Vec<Mac> = newcomers.iter().flat_map(|it| &it.macs).copied().collect();
        let retired = set.edit.retired_macs(&macs)?;
        for Newcomer { name, profile, macs } in newcomers {
            if let Some((mac, old)) = macs.iter().find_map(|mac| retired.get_key_value(mac)) {
                self.warn(format!(
                    "{name} has the MAC {mac} of the installed machine {old}, and would netboot \
                     {profile} at its next start"
                ));
            }
        }
        Ok(())
    }

    fn default_profile(&mut self, set: &ChangeSet<'_, '_, '_>) {
        let Some(profile) = &self.rules.default_profile else { return };
        let kept = set.changes.iter().filter(|change| change.outcome != Outcome::Deleted);
        let owned: HashSet<&Mac> = kept
            .filter_map(|it| it.subject.instance())
            .flat_map(|it| &it.instance().macs)
            .collect();
        for (mac, name) in set.lost_macs.iter().filter(|(mac, _)| !owned.contains(mac)) {
            self.warn(format!(
                "{name} is installed, and with no record for its MAC {mac} it would netboot the \
                 --default-profile {profile}"
            ));
        }
    }

    fn warn(&mut self, message: String) {
        if self.reinstalls.len() < MAX_NAMED {
            self.reinstalls.push(message);
        } else {
            self.unnamed += 1;
        }
    }

    fn into_warnings(mut self) -> Vec<Warning> {
        self.reinstalls.sort();
        if self.unnamed > 0 {
            self.reinstalls.push(format!("{} more installed machines would netboot", self.unnamed));
        }
        self.reinstalls.into_iter().map(|message| Warning { code: "reinstall", message }).collect()
    }
}

/// What of a resource can decide a boot or reach a template. `None` if nothing can.
fn bearing(object: &Object) -> Option<serde_json::Value> {
    let mut body = object.body().clone();
    if object.kind().singular == BootProfile::SINGULAR {
        let installs = body.get("install").map(|_| true.into());
        return body.get_mut("files").map(serde_json::Value::take).or(installs);
    }
    // A plain document matters only by being there, in place of another group's template.
    for key in ["userdata", "userdata_base64", "vendordata", "vendordata_base64"] {
        if let Some(document) = body.get_mut(key) {
            *document = true.into();
        }
    }
    Some(body)
}
