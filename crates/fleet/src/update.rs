//! What one call from a machine makes of its status. Nothing here does I/O.

use jiff::{SignedDuration, Timestamp};

use crate::{
    attempt::{Attempt, AttemptState, ReportDetails, Reported},
    disk_permit::DiskClaim,
    error::Error,
    host_keys::HostKeys,
    membership::Membership,
    status::MachineStatus,
};

/// A guest that calls in a loop, or on many connections, gets one write to the disk in this time.
const INTERVAL: SignedDuration = SignedDuration::from_secs(1);
/// An attempt's first reports are stored however quickly they come.
const UNLIMITED_REPORTS: u32 = 64;
/// A machine that resets itself in mid-install must not go round for ever.
const MAX_STARTS: u32 = 5;
/// No machine restarts this quickly, so a script that is asked for again sooner is the same start.
const SHORTEST_RESTART: SignedDuration = SignedDuration::from_secs(3);

pub(crate) struct Update<'a> {
    pub membership: &'a Membership<'a>,
    pub status: MachineStatus,
    pub now: Timestamp,
    pub has_phoned_home: bool,
}

impl Update<'_> {
    pub fn begin(&mut self, profile: &str, arch: &str) -> Result<(), Error> {
        let attempt = self.status.attempt.as_mut();
        let attempt = attempt.filter(|it| it.profile == profile && it.state.netboots());
        let attempt =
            attempt.ok_or_else(|| Error::attempt_ended("has just ended, or been replaced"))?;
        attempt.netbooted_at.get_or_insert(self.now);
        let is_first = attempt.state == AttemptState::Armed;
        let mut state = if is_first { AttemptState::Booting } else { attempt.state };
        let is_restart = self.membership.install().is_some()
            && attempt.changed_at.is_none_or(|at| self.now.duration_since(at) >= SHORTEST_RESTART);
        if !is_first && !is_restart {
            return Ok(());
        }
        if self.membership.install().is_some() {
            let starts = attempt.starts.unwrap_or(0);
            attempt.starts = Some(starts + 1);
            attempt.arch = Some(arch.to_owned());
            (attempt.bytes_done, attempt.bytes_total) = (None, None);
            if starts >= MAX_STARTS {
                state = AttemptState::Failed;
                attempt.message = Some(format!(
                    "the machine has started the installer {starts} times, and never finished. \
                     Watch its console for why it resets; a watchdog or too little memory can do that"
                ));
            } else if !is_first {
                attempt.message = Some("the machine has restarted, and installs anew".to_owned());
            }
        }
        self.status.advance(state, self.now);
        Ok(())
    }

    /// `ticket` is the attempt that the caller's ticket is for.
    pub fn report(
        &mut self,
        ticket: Option<u64>,
        reported: Reported,
        text: &str,
        details: &ReportDetails,
    ) -> Result<(), Error> {
        let attempt = self.status.attempt.as_mut().filter(|it| ticket.is_some() && it.id == ticket);
        let attempt = attempt.ok_or_else(|| Error::wrong_ticket(ticket))?;
        let state = attempt.state;
        let ended = || Error::attempt_ended(&format!("has ended: it is {state}"));
        let next = state.after(reported).ok_or_else(ended)?;
        let target = self.membership.install_target();
        // The installer writes as soon as it is answered, so its claim is never dropped.
        let claimed = match &target {
            Some(target) if next.netboots() => claim(attempt, details, target, self.now),
            _ => Ok(false),
        };
        let has_new_claim = match claimed {
            Ok(is_new) => is_new,
            Err(reason) => {
                attempt.message = Some(format!(
                    "{reason}, so nothing was written; run `firstlight install` again"
                ));
                self.status.advance(AttemptState::Failed, self.now);
                return Ok(());
            }
        };
        let message = (!text.is_empty()).then(|| text.to_owned());
        let has_only_moved_on =
            next == state && details.bytes_done.is_some() && message == attempt.message;
        let is_soon = attempt.changed_at.is_some_and(|at| is_recent(at, self.now));
        let is_too_often = is_soon && (has_only_moved_on || attempt.reports >= UNLIMITED_REPORTS);
        if next == state && !has_new_claim && (state != AttemptState::Installing || is_too_often) {
            return Ok(());
        }
        attempt.message = message;
        (attempt.bytes_done, attempt.bytes_total) = (details.bytes_done, details.bytes_total);
        attempt.reports = attempt.reports.saturating_add((!has_only_moved_on).into());
        self.status.advance(next, self.now);
        if next == AttemptState::Installed && target.is_some() {
            self.status.installed_by_us = true;
            self.status.host_keys = None;
        }
        Ok(())
    }

    pub fn phone_home(&mut self, ticket: Option<u64>, keys: &HostKeys) {
        let before = self.status.clone();
        // The old system may be up, and calling, while our installer has yet to replace it.
        let installs = self.membership.install().is_some();
        let spends = self.status.attempt.as_ref().is_some_and(|attempt| {
            let is_its_own = match ticket {
                Some(_) => {
                    ticket == attempt.id && !(installs && attempt.state == AttemptState::Armed)
                }
                None => !installs,
            };
            attempt.state.awaits_phone_home() && is_its_own
        });
        if spends {
            self.status.advance(AttemptState::Up, self.now);
        }
        // Whoever else can call for the machine must not be able to swap the keys that are trusted.
        let awaits_another =
            !spends && before.attempt.iter().any(|it| it.state.awaits_phone_home());
        let has_none = self.status.host_keys.as_ref().is_none_or(|known| known.keys.is_empty());
        // Even with no keys, an install's operator needs the address that it has come up at.
        let is_wanted = !keys.keys.is_empty() || (spends && installs);
        if is_wanted && !awaits_another && (spends || has_none) {
            self.status.host_keys = Some(keys.clone());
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

/// Takes the claim in a report, if it has one, and says whether that is new. One that is repeated
/// changes nothing, since its reply may have been lost.
fn claim(
    attempt: &mut Attempt,
    details: &ReportDetails,
    target: &str,
    now: Timestamp,
) -> Result<bool, &'static str> {
    let Some(disk) = &details.disk else { return Ok(false) };
    if details.target.as_ref().is_some_and(|planned| planned != target) {
        return Err("its MACs or its disk hints changed after the installer had chosen a disk");
    }
    let has_claim = attempt.claim.as_ref().is_some_and(|claim| claim.target == target);
    // From here the disk is blank until it is whole. If the report of that is lost, the next netboot
    // must not erase a system that is in use.
    let permit = attempt.erase.take();
    if details.erases && !has_claim && !permit.as_ref().is_some_and(|it| it.holds(target, now)) {
        return Err("the disk holds something, and --erase has been withdrawn or has lapsed");
    }
    if !has_claim {
        attempt.claim = Some(DiskClaim::new(disk.clone(), target.to_owned()));
    }
    Ok(!has_claim || permit.is_some())
}

fn is_recent(at: Timestamp, now: Timestamp) -> bool {
    now.duration_since(at).abs() < INTERVAL
}
