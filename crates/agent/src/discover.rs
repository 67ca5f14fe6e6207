//! Asks every provider at once, in rounds, until one answers or the time is up.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};

use crate::{
    log,
    providers::Candidate,
    race::{self, Order, Runner},
    source::{Miss, Source},
};

/// The pause between rounds starts short, because at boot the network is usually moments away.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub enum Discovery {
    Found(Candidate, Box<Source>),
    /// Why not, for each provider.
    Nothing(Vec<String>),
}

/// No round starts after `timeout`. Fails if a provider answered but could not be read.
pub fn discover(
    candidates: &[Candidate],
    order: Order,
    timeout: Duration,
) -> anyhow::Result<Discovery> {
    let start = Instant::now();
    let mut candidates = candidates;
    let mut interruption = None;
    let mut pause = FIRST_PAUSE;
    loop {
        let (mut runners, winner) = round(candidates, order)?;
        if let Some(position) = winner {
            let candidate = &candidates[position];
            match runners[position].outcome.take().context("the winner has no outcome")? {
                Ok(source) => return Ok(Discovery::Found(candidate.clone(), source.into())),
                Err(Miss::Broken(reason)) => bail!("{}: {reason}", candidate.name),
                Err(miss) => interruption = Some(format!("{}: {miss}", candidate.name)),
            }
            // It has answered once, so nothing else may take its place.
            candidates = &candidates[position..=position];
        }

        let may_yet_answer =
            |runner: &Runner<_>| matches!(runner.outcome, Some(Err(Miss::Silent(_))));
        let is_worth_waiting = interruption.is_some() || runners.iter().any(may_yet_answer);
        if !is_worth_waiting || start.elapsed() + pause > timeout {
            if let Some(reason) = interruption {
                bail!(reason);
            }
            let misses = runners.into_iter().map(|runner| runner.outcome.and_then(Result::err));
            let reasons = candidates.iter().zip(misses).filter_map(|(candidate, miss)| {
                miss.map(|miss| format!("{}: {miss}", candidate.name))
            });
            return Ok(Discovery::Nothing(reasons.collect()));
        }
        thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Returns as soon as there is a winner. The threads of the others end by their own timeouts.
fn round(
    candidates: &[Candidate],
    order: Order,
) -> anyhow::Result<(Vec<Runner<'_, Source>>, Option<usize>)> {
    let start = Instant::now();
    let (sender, receiver) = mpsc::channel();
    let mut runners = Vec::new();
    for (position, candidate) in candidates.iter().enumerate() {
        let (sender, provider) = (sender.clone(), candidate.provider.clone());
        thread::Builder::new()
            .spawn(move || _ = sender.send((position, provider.fetch())))
            .context("cannot start a thread")?;
        runners.push(Runner { server: candidate.server.as_deref(), outcome: None });
    }
    drop(sender);
    loop {
        let elapsed = start.elapsed();
        if let Some(position) = race::winner(&runners, order, elapsed) {
            return Ok((runners, Some(position)));
        }
        match receiver.recv_timeout(race::HEAD_START.checked_sub(elapsed).unwrap_or(Duration::MAX))
        {
            Ok((position, outcome)) => {
                if let Err(miss) = &outcome {
                    log::debug(format_args!("{}: {miss}", candidates[position].name));
                }
                runners[position].outcome = Some(outcome);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok((runners, None)),
        }
    }
}
