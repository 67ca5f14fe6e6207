//! The writes that machines cause: fetching a boot script, reporting, and phoning home.

use std::{convert::Infallible, sync::Arc};

use firstlight_model::{Key, Objects, Record, StoredInstance, controls};
use firstlight_store::{Edit, Lookup, Store};
use jiff::Timestamp;
use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use uuid::Uuid;

use crate::{
    attempt::{Attempt, AttemptState, ReportDetails, Reported},
    error::Error,
    host_keys::HostKeys,
    machines::{Guest, Machine},
    membership::Membership,
    status::MachineStatus,
    timeline::Timeline,
    update::Update,
};

/// More reports of progress would push the boot itself off the timeline.
const REPORTS_ON_TIMELINE: u32 = 16;
const MAX_MESSAGE_LENGTH: usize = 2000;
/// Forgetting a lock that is in use costs one more write, and no more than that.
const MAX_LOCKS: usize = 4096;

pub struct Progress {
    store: Option<Arc<Store>>,
    timeline: Arc<Timeline>,
    /// One for each machine that is writing, so that its calls take turns.
    locks: Cache<Uuid, Arc<Mutex<()>>>,
}

impl Progress {
    pub(crate) fn new(store: Option<Arc<Store>>, timeline: Arc<Timeline>) -> Self {
        Self { store, timeline, locks: Cache::new(MAX_LOCKS) }
    }

    /// Notes that the machine is being given the boot script of `profile`, for `arch`. Gives the
    /// attempt, which has failed if its installer keeps starting anew.
    pub(crate) async fn begin(
        &self,
        machine: &Machine,
        profile: &str,
        arch: &'static str,
    ) -> Result<Option<Attempt>, Error> {
        let profile = profile.to_owned();
        let status = self.change(machine.record(), move |update| update.begin(&profile, arch));
        Ok(status.await?.and_then(|status| status.attempt))
    }

    /// The id of the machine's attempt, which is stored first if it has none yet.
    pub(crate) async fn attempt_id(&self, machine: &Machine) -> Result<Option<u64>, Error> {
        Ok(self.change(machine.record(), |_| Ok(())).await?.and_then(|status| status.attempt?.id))
    }

    /// Takes an installer's word for how far it has come.
    pub async fn report(
        &self,
        guest: &Guest,
        reported: Reported,
        text: &str,
        details: ReportDetails,
    ) -> Result<(), Error> {
        let before = guest.machine.membership();
        // Our own installer lists disks, one to a line.
        let keeps_lines = before.install().is_some();
        let is_unwanted = |c: char| controls::is_control(c) && !(keeps_lines && c == '\n');
        let text = text.trim().replace(is_unwanted, " ");
        let message = text[..text.floor_char_boundary(MAX_MESSAGE_LENGTH)].to_owned();
        let reports_before = before.attempt().map_or(0, |attempt| attempt.reports);
        let (ticket, stored_message) = (guest.attempt, message.clone());
        let change = move |update: &mut Update<'_>| {
            update.report(ticket, reported, &stored_message, &details)
        };
        let Some(status) = self.change_if_new(guest.machine.record(), change).await? else {
            return Ok(());
        };
        let instance = guest.machine.instance();
        let Attempt { state, reports: count, message: reason, .. } =
            status.attempt.unwrap_or_default();
        if state == AttemptState::Failed && reported != Reported::Failed {
            let reason = reason.unwrap_or_default();
            self.timeline.note_report(instance.id, Reported::Failed, &reason);
            return Err(Error::attempt_ended(&format!("has failed: {reason}")));
        }
        if reported != Reported::Progress
            || (count > reports_before && count <= REPORTS_ON_TIMELINE)
        {
            self.timeline.note_report(instance.id, reported, &message);
            let (id, name, text) = (instance.id, &instance.name, message);
            tracing::info!(%id, name, state = %reported, text, "reported");
        }
        Ok(())
    }

    /// Notes that the guest is up. That spends its `once`, unless its ticket is an older attempt's.
    pub async fn phone_home(&self, guest: &Guest, keys: HostKeys) -> Result<(), Error> {
        let ticket = guest.attempt;
        let change = move |update: &mut Update<'_>| {
            update.phone_home(ticket, &keys);
            Ok(())
        };
        if self.change_if_new(guest.machine.record(), change).await?.is_some() {
            let instance = guest.machine.instance();
            tracing::info!(id = %instance.id, name = instance.name, "phoned home");
        }
        Ok(())
    }

    /// Gives the status afterwards, unless the server keeps no records.
    async fn change(
        &self,
        record: &Record,
        change: impl Fn(&mut Update<'_>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Option<MachineStatus>, Error> {
        Ok(self.run(record, change).await?.map(|(status, _)| status))
    }

    /// Gives the status afterwards, if anything was written.
    async fn change_if_new(
        &self,
        record: &Record,
        change: impl Fn(&mut Update<'_>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Option<MachineStatus>, Error> {
        let result = self.run(record, change).await?;
        Ok(result.and_then(|(status, was_written)| was_written.then_some(status)))
    }

    /// Tries `change` on the cached record first, so that a call which changes nothing, or is
    /// refused, does not wait for the writer or keep it busy.
    async fn run(
        &self,
        record: &Record,
        change: impl Fn(&mut Update<'_>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Option<(MachineStatus, bool)>, Error> {
        let Some(store) = &self.store else { return Ok(None) };
        let (id, created_at) = (record.instance.id, record.created_at);
        let is_same = move |stored: &StoredInstance| stored.record.created_at == created_at;
        let gone = move || Error::not_found("instance", id);
        let Ok(lock) = self.locks.get_or_insert_with(&id, || Ok::<_, Infallible>(Arc::default()));
        let _turn = lock.lock().await;

        // By key, since another replica may have begun the attempt a moment ago.
        let found = store.find(Lookup::Key(&Key::Id(id))).await?;
        let (stored, objects) = found.filter(|(stored, _)| is_same(stored)).ok_or_else(gone)?;
        if try_change(&stored, &objects, Timestamp::now(), &change)?.is_none() {
            return Ok(Some((Membership::new(&stored, &objects).status(), false)));
        }
        let write = move |edit: &mut Edit<'_, '_>| {
            let old = edit.find(&Key::Id(id))?.filter(is_same).ok_or_else(gone)?;
            write_change(edit, &old, &change)
        };
        store.edit(false, write).await.map(Some)
    }
}

/// The new status and whether the guest has phoned home, or `None` if nothing needs to be written.
fn try_change(
    stored: &StoredInstance,
    objects: &Objects,
    now: Timestamp,
    change: &impl Fn(&mut Update<'_>) -> Result<(), Error>,
) -> Result<Option<(MachineStatus, bool)>, Error> {
    let membership = &Membership::new(stored, objects);
    let before = membership.status();
    let mut update = Update { membership, status: before.clone(), now, has_phoned_home: false };
    change(&mut update)?;
    let lacks_id = before.attempt.as_ref().is_some_and(|it| it.id.is_none() && it.state.netboots());
    let is_new = update.status != before || update.has_phoned_home || lacks_id;
    Ok(is_new.then_some((update.status, update.has_phoned_home)))
}

fn write_change(
    edit: &mut Edit<'_, '_>,
    old: &StoredInstance,
    change: &impl Fn(&mut Update<'_>) -> Result<(), Error>,
) -> Result<(MachineStatus, bool), Error> {
    let (objects, now) = (edit.objects().clone(), edit.now());
    let membership = Membership::new(old, &objects);
    let Some((status, has_phoned_home)) = try_change(old, &objects, now, change)? else {
        return Ok((membership.status(), false));
    };
    let mut new = old.clone();
    if has_phoned_home {
        new.record_mut().phoned_home_at = Some(now);
    }
    status.store(&mut new, membership.once(), edit.next_revision(), now);
    // A phone-home has always changed the ETag, and programs may wait for that.
    if has_phoned_home { edit.save_boot(old, &mut new) } else { edit.save_status(old, &mut new) }?;
    Ok((MachineStatus::of(&new), true))
}
