//! The writes that machines cause: fetching a boot script, reporting, and phoning home.

use std::{convert::Infallible, sync::Arc};

use firstlight_model::{Key, Objects, Record, StoredInstance, controls};
use firstlight_store::{Edit, Lookup, Store};
use jiff::{SignedDuration, Timestamp};
use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use uuid::Uuid;

use crate::{
    attempt::{AttemptState, Reported},
    error::{Code, Error},
    machines::{Guest, Machine},
    membership::Membership,
    status::MachineStatus,
    timeline::Timeline,
};

/// A guest that calls in a loop, or on many connections, gets one write to the disk in this time.
const INTERVAL: SignedDuration = SignedDuration::from_secs(1);
/// An attempt's first reports are stored however quickly they come.
const UNLIMITED_REPORTS: u32 = 64;
/// More reports of progress would push the boot itself off the timeline.
const REPORTS_ON_TIMELINE: u32 = 16;
const MAX_MESSAGE_LENGTH: usize = 480;
/// Forgetting a lock that is in use costs one more write, and no more than that.
const MAX_LOCKS: usize = 4096;

pub struct Progress {
    store: Option<Arc<Store>>,
    timeline: Arc<Timeline>,
    /// One for each machine that is writing, so that its calls take turns.
    locks: Cache<Uuid, Arc<Mutex<()>>>,
}

/// What one call makes of a machine's status.
struct Update<'a> {
    membership: &'a Membership<'a>,
    status: MachineStatus,
    now: Timestamp,
    has_phoned_home: bool,
}

impl Progress {
    pub(crate) fn new(store: Option<Arc<Store>>, timeline: Arc<Timeline>) -> Self {
        Self { store, timeline, locks: Cache::new(MAX_LOCKS) }
    }

    /// Notes that the machine is being given the boot script of `profile`. Gives the attempt's id.
    pub(crate) async fn begin(
        &self,
        machine: &Machine,
        profile: &str,
    ) -> Result<Option<u64>, Error> {
        let profile = profile.to_owned();
        let status = self.change(machine.record(), move |update| {
            let attempt = update.status.attempt.as_mut();
            let attempt = attempt.filter(|it| it.profile == profile && it.state.netboots());
            let attempt = attempt.ok_or_else(|| ended("has just ended, or been replaced"))?;
            attempt.netbooted_at.get_or_insert(update.now);
            if attempt.state == AttemptState::Armed {
                update.status.advance(AttemptState::Booting, update.now);
            }
            Ok(())
        });
        Ok(status.await?.and_then(|status| status.attempt?.id))
    }

    /// The id of the machine's attempt, which is stored first if it has none yet.
    pub(crate) async fn attempt_id(&self, machine: &Machine) -> Result<Option<u64>, Error> {
        Ok(self.change(machine.record(), |_| Ok(())).await?.and_then(|status| status.attempt?.id))
    }

    /// Takes an installer's word for how far it has come.
    pub async fn report(&self, guest: &Guest, reported: Reported, text: &str) -> Result<(), Error> {
        let text = text.trim().replace(controls::is_control, " ");
        let message = text[..text.floor_char_boundary(MAX_MESSAGE_LENGTH)].to_owned();
        let (ticket, stored_message) = (guest.attempt, message.clone());
        let change =
            move |update: &mut Update<'_>| update.report(ticket, reported, &stored_message);
        let Some(status) = self.change_if_new(guest.machine.record(), change).await? else {
            return Ok(());
        };
        let instance = guest.machine.instance();
        let count = status.attempt.map_or(0, |attempt| attempt.reports);
        if reported != Reported::Progress || count <= REPORTS_ON_TIMELINE {
            self.timeline.note_report(instance.id, reported, &message);
            let (id, name, text) = (instance.id, &instance.name, message);
            tracing::info!(%id, name, state = %reported, text, "reported");
        }
        Ok(())
    }

    /// Notes that the guest is up. That spends its `once`, unless its ticket is an older attempt's.
    pub async fn phone_home(&self, guest: &Guest) -> Result<(), Error> {
        let ticket = guest.attempt;
        let change = move |update: &mut Update<'_>| {
            update.phone_home(ticket);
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

fn ended(how: &str) -> Error {
    Error::Refused(Code::AttemptEnded, format!("this attempt {how}"))
}

impl Update<'_> {
    fn report(&mut self, ticket: Option<u64>, reported: Reported, text: &str) -> Result<(), Error> {
        let attempt = self.status.attempt.as_mut().filter(|it| ticket.is_some() && it.id == ticket);
        let Some(attempt) = attempt else {
            let problem = match ticket {
                Some(_) => "this ticket is from an earlier attempt",
                None => "only the ticket in the cmdline of a `once` boot can report",
            };
            return Err(Error::Refused(Code::WrongTicket, problem.to_owned()));
        };
        let state = attempt.state;
        let next =
            state.after(reported).ok_or_else(|| ended(&format!("has ended: it is {state}")))?;
        let is_soon = attempt.changed_at.is_some_and(|at| is_recent(at, self.now));
        let is_too_often = attempt.reports >= UNLIMITED_REPORTS && is_soon;
        if next == state && (state != AttemptState::Installing || is_too_often) {
            return Ok(());
        }
        attempt.message = (!text.is_empty()).then(|| text.to_owned());
        attempt.reports = attempt.reports.saturating_add(1);
        self.status.advance(next, self.now);
        Ok(())
    }

    fn phone_home(&mut self, ticket: Option<u64>) {
        let before = self.status.clone();
        let spends = self.status.attempt.as_ref().is_some_and(|attempt| {
            attempt.state.awaits_phone_home() && (ticket.is_none() || ticket == attempt.id)
        });
        if spends {
            self.status.advance(AttemptState::Up, self.now);
        }
        // What is netbooted every time runs from memory. Anything else has come from the disk.
        self.status.installed |= self.membership.boot().is_none();
        let record = &self.membership.stored.record;
        let is_repeat = record.phoned_home_at == Some(record.updated_at)
            && is_recent(record.updated_at, self.now)
            && self.status == before;
        self.has_phoned_home = !is_repeat;
    }
}

fn is_recent(at: Timestamp, now: Timestamp) -> bool {
    now.duration_since(at).abs() < INTERVAL
}
