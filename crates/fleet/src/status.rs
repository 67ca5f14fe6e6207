//! What has happened to a machine, and how that follows its `boot` setting. This decides whether
//! a machine is installed again.
//!
//! | The setting becomes         | The attempt becomes                                 |
//! |-----------------------------|-----------------------------------------------------|
//! | `once`, with its profile    | As it is, so applying a manifest again does nothing |
//! | `once`, with `earlier`'s    | `earlier` again, as after a rescue or an undo       |
//! | `once`, with another        | A new one, armed                                    |
//! | None, or every time         | Cancelled, if it would still netboot                |
//!
//! A group changes its members' settings without writing to them. So the stored status may be
//! behind, and every reader first calls [`MachineStatus::follow`].

use firstlight_model::{Declared, JsonText, Record, Revision, StoredInstance};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{
    attempt::{Attempt, AttemptState},
    host_keys::HostKeys,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct MachineStatus {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Attempt>,
    /// A spent attempt that a later one has displaced. It is kept until some other declared profile
    /// has been installed, since until then the disk may well hold what this one put there.
    #[serde(skip_serializing_if = "Option::is_none")]
    earlier: Option<Attempt>,
    /// Its disk is known to have held a system.
    #[serde(default)]
    pub installed: bool,
    /// Our own installer has written its disk.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub installed_by_us: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_keys: Option<HostKeys>,
    /// What only a later release knows.
    #[serde(flatten)]
    later: Map<String, Value>,
}

impl MachineStatus {
    pub fn of(stored: &StoredInstance) -> Self {
        let parsed = stored.status.as_ref().map(|text| serde_json::from_slice(text.bytes()));
        parsed.and_then(Result::ok).unwrap_or_else(|| Self::from_views(&stored.record))
    }

    /// For a record from before attempts, which has only `spent` and `declared_boot`.
    fn from_views(record: &Record) -> Self {
        let boot = record.instance.boot.as_ref();
        let once = boot.filter(|boot| boot.once);
        let declared = record.declared_boot.as_ref();
        let is_current = |declared: &&Declared| {
            once.is_some_and(|boot| {
                boot.profile == declared.profile && boot.spent == declared.spent
            })
        };
        let attempt = once.map(|boot| {
            let state = if boot.spent { AttemptState::Up } else { AttemptState::Armed };
            let by_command = !declared.as_ref().is_some_and(is_current);
            Attempt { by_command, ..Attempt::new(&boot.profile, state) }
        });
        let earlier = declared.filter(|declared| declared.spent && !is_current(declared));
        let earlier = earlier.map(|declared| Attempt::new(&declared.profile, AttemptState::Up));
        let has_come_up = record.phoned_home_at.is_some() && boot.is_none_or(|boot| boot.once);
        let installed = has_come_up || earlier.is_some() || once.is_some_and(|boot| boot.spent);
        Self { attempt, earlier, installed, ..Self::default() }
    }

    /// `once` is the profile that the machine is set to boot once, if there is one.
    pub fn follow(&mut self, once: Option<&str>) {
        let Some(profile) = once else {
            if let Some(attempt) = self.attempt.as_mut().filter(|it| it.state.netboots()) {
                attempt.set_state(AttemptState::Cancelled);
                attempt.superseded = true;
            }
            return;
        };
        if self.attempt.as_ref().is_some_and(|it| it.profile == profile && !it.superseded) {
            return;
        }
        match self.earlier.take_if(|earlier| earlier.profile == profile) {
            Some(earlier) => self.attempt = Some(earlier),
            None => self.start(Attempt::new(profile, AttemptState::Armed)),
        }
    }

    /// Arms a new attempt, whatever came before.
    pub fn arm(&mut self, profile: &str) {
        self.start(Attempt { by_command: true, ..Attempt::new(profile, AttemptState::Armed) });
    }

    fn start(&mut self, attempt: Attempt) {
        let displaced = self.attempt.replace(attempt).filter(Attempt::is_spent);
        self.earlier = self.earlier.take().or(displaced);
    }

    pub fn has_displaced(&self, profile: &str) -> bool {
        self.earlier.as_ref().is_some_and(|earlier| earlier.profile == profile)
    }

    /// Moves the attempt on, if there is one.
    pub fn advance(&mut self, state: AttemptState, now: Timestamp) {
        let Some(attempt) = &mut self.attempt else { return };
        attempt.set_state(state);
        attempt.changed_at = Some(now);
        if state.has_succeeded() {
            self.installed = true;
            // A boot by command is taken for a rescue, which leaves the disk as it was.
            self.earlier.take_if(|it| !attempt.by_command || it.profile == attempt.profile);
        }
    }

    /// Takes an export's word that the `once` of `profile` has ended in `state`.
    pub fn restore_spent(&mut self, profile: &str, state: AttemptState) {
        let is_known = |attempt: &Attempt| attempt.profile == profile && attempt.is_spent();
        if self.attempt.iter().chain(&self.earlier).any(is_known) {
            return;
        }
        self.attempt.take_if(|attempt| attempt.profile == profile);
        if let Some(other) = &mut self.attempt {
            other.by_command = true;
        }
        self.earlier = Some(Attempt::new(profile, state));
        self.installed |= state.has_succeeded();
    }

    /// Sets `boot.spent` and `declared_boot`, which the previous release and `export` read. `once`
    /// is as for [`Self::follow`], which must have been called.
    pub fn set_views(&self, record: &mut Record, once: Option<&str>) {
        let spent = self.attempt.as_ref().filter(|attempt| attempt.is_spent());
        let boot = record.instance.boot.as_mut();
        let remembered = match boot {
            Some(boot) if boot.once => {
                boot.spent = spent.is_some();
                self.earlier.as_ref()
            }
            _ if once.is_some() => spent.or(self.earlier.as_ref()),
            _ => self.earlier.as_ref().or(spent),
        };
        let remembered = remembered.map(|it| Declared { profile: it.profile.clone(), spent: true });
        let current = record.instance.boot.as_ref();
        let current = current.map(|it| Declared { profile: it.profile.clone(), spent: it.spent });
        record.declared_boot = remembered.or(current);
    }

    /// Puts this in `stored`, with its views. A new attempt takes `revision` as its id.
    pub fn store(
        mut self,
        stored: &mut StoredInstance,
        once: Option<&str>,
        revision: Revision,
        now: Timestamp,
    ) {
        if let Some(attempt) = self.attempt.as_mut().filter(|it| it.state.netboots()) {
            attempt.id.get_or_insert(revision);
            attempt.changed_at.get_or_insert(now);
        }
        self.set_views(stored.record_mut(), once);
        let is_blank = self == Self::default() && stored.record.phoned_home_at.is_none();
        stored.status = (!is_blank).then(|| JsonText::new(&json!(self)));
    }
}
