//! Follows attempts to their ends. It only reads, so it can be stopped at any time.

use std::time::{Duration, Instant};

use firstlight_fleet::{Attempt, AttemptState};
use reqwest::Method;
use serde::Deserialize;

use super::{
    display::{Display, Sign},
    order::Install,
};
use crate::client::{ApiError, Client};

const POLL_INTERVAL: Duration = Duration::from_millis(400);
/// After this much silence, the server is asked for the likely cause, and again each time.
const EXPLAIN_INTERVAL: Duration = Duration::from_secs(30);

struct Follower<'a> {
    client: &'a Client,
    display: Display,
    timeout: Duration,
    machines: Vec<Machine<'a>>,
    /// The last event that was shown.
    cursor: u64,
}

struct Machine<'a> {
    install: &'a Install,
    label: String,
    attempt: Attempt,
    last_event: String,
    last_sign: Instant,
    last_explained: Instant,
    last_cause: Option<String>,
    /// Set once it is over.
    is_up: Option<bool>,
}

#[derive(Deserialize)]
struct Events {
    events: Vec<Event>,
    next: u64,
}

#[derive(Deserialize)]
struct Event {
    step: String,
    refused: bool,
    detail: String,
    instance: Option<String>,
}

#[derive(Deserialize)]
struct Instance {
    status: Status,
}

#[derive(Deserialize)]
struct Status {
    attempt: Option<Attempt>,
}

#[derive(Deserialize)]
struct Explanation {
    diagnosis: Diagnosis,
}

#[derive(Deserialize)]
struct Diagnosis {
    cause: Option<String>,
}

/// Gives the names of the machines that did not come up. Each one's reason has been shown.
pub async fn until_done(
    client: &Client,
    installs: &[Install],
    timeout: Duration,
) -> anyhow::Result<Vec<String>> {
    let latest: Events =
        client.json(client.request(Method::GET, &["events"]).query(&[("limit", 1)])).await?;
    let machines = installs.iter().map(Machine::new).collect();
    let mut follower =
        Follower { client, display: Display::new()?, timeout, machines, cursor: latest.next };
    for Machine { install, label, attempt, .. } in &follower.machines {
        let text = match attempt.state {
            AttemptState::Armed => {
                format!("armed. Start {} from the network now", install.macs.join(" or "))
            }
            AttemptState::Installed => "installed; waiting for its first boot".to_owned(),
            state => format!("already {state}. If it has stopped, restart it from the network"),
        };
        follower.display.line(label, &text);
    }
    let mut away_since = None;
    while follower.machines.iter().any(|machine| machine.is_up.is_none()) {
        tokio::time::sleep(POLL_INTERVAL).await;
        match (follower.poll().await, away_since) {
            (Ok(()), _) => away_since = None,
            (Err(error), _) if ApiError::is_final(&error) => return Err(error),
            // Installers wait for a server that restarts, and so do we.
            (Err(error), None) => {
                follower.display.line("", &format!("waiting for the server: {error:#}"));
                away_since = Some(Instant::now());
            }
            (Err(error), Some(since)) if since.elapsed() >= timeout => return Err(error),
            (Err(_), Some(_)) => {}
        }
    }
    let failed = follower.machines.into_iter().filter(|machine| machine.is_up == Some(false));
    Ok(failed.map(|machine| machine.label).collect())
}

impl Follower<'_> {
    async fn poll(&mut self) -> anyhow::Result<()> {
        let request = self.client.request(Method::GET, &["events"]);
        let page: Events =
            self.client.json(request.query(&[("after", self.cursor), ("limit", 1000)])).await?;
        self.cursor = page.next;
        for machine in self.machines.iter_mut().filter(|machine| machine.is_up.is_none()) {
            let id = Some(&machine.install.id);
            for event in page.events.iter().filter(|event| event.instance.as_ref() == id) {
                machine.see_event(event, &self.display);
            }
            let request = self.client.request(Method::GET, &["instances", &machine.install.id]);
            match self.client.json::<Instance>(request).await {
                Err(error) if ApiError::is_final(&error) => {
                    machine.fail(&error.to_string(), &mut self.display)
                }
                instance => machine.see_attempt(instance?.status.attempt, &mut self.display),
            }
            if machine.is_up.is_none() {
                machine.check_silence(self.client, self.timeout, &mut self.display).await?;
            }
        }
        Ok(())
    }
}

impl<'a> Machine<'a> {
    fn new(install: &'a Install) -> Self {
        Self {
            install,
            label: install.label(),
            attempt: install.attempt.clone(),
            last_event: String::new(),
            last_sign: Instant::now(),
            last_explained: Instant::now(),
            last_cause: None,
            is_up: None,
        }
    }

    fn see_event(&mut self, event: &Event, display: &Display) {
        let text = match event.step.as_str() {
            "dhcp" if self.attempt.state == AttemptState::Installed => "sent to its disk",
            step if event.refused => &format!("refused at {step}: {}", event.detail),
            "dhcp" => "its firmware asks to boot",
            "loader" => &event.detail,
            "kernel" => "loading the RAM system",
            "userdata" if event.detail == "/install" => "the installer has started",
            _ => return,
        };
        if text != self.last_event {
            display.line(&self.label, text);
            self.last_event = text.to_owned();
            self.last_sign = Instant::now();
        }
    }

    fn see_attempt(&mut self, attempt: Option<Attempt>, display: &mut Display) {
        let Some(attempt) = attempt.filter(|attempt| attempt.id == self.attempt.id) else {
            return self.fail("another attempt has taken this one's place", display);
        };
        if attempt == self.attempt {
            return;
        }
        self.last_sign = Instant::now();
        let is_new_state = attempt.state != self.attempt.state;
        let message = attempt.message.clone().unwrap_or_default();
        match attempt.state {
            AttemptState::Failed => self.fail(&message, display),
            AttemptState::Cancelled => self.fail("its attempt was cancelled", display),
            _ => {
                let Attempt { bytes_done, bytes_total, .. } = attempt;
                display.show(&self.label, Sign { message, bytes_done, bytes_total });
            }
        }
        match attempt.state {
            AttemptState::Installed if is_new_state => {
                display.line(&self.label, "waiting for its first boot")
            }
            AttemptState::Up => {
                display.line(&self.label, "up");
                self.is_up = Some(true);
            }
            _ => {}
        }
        self.attempt = attempt;
    }

    async fn check_silence(
        &mut self,
        client: &Client,
        timeout: Duration,
        display: &mut Display,
    ) -> anyhow::Result<()> {
        let is_over = self.last_sign.elapsed() >= timeout;
        if !is_over && self.last_sign.max(self.last_explained).elapsed() < EXPLAIN_INTERVAL {
            return Ok(());
        }
        self.last_explained = Instant::now();
        // Until it is heard from, the last boot on record is an earlier attempt's.
        let cause = if self.attempt.state == AttemptState::Armed && self.last_event.is_empty() {
            let advice = "Nothing has been heard from it. Check its power, its boot order, its MAC and its network.";
            Some(advice.to_owned()).filter(|_| is_over)
        } else {
            let request = client.request(Method::GET, &["explain", &self.install.id]);
            client.json::<Explanation>(request).await?.diagnosis.cause
        };
        if is_over {
            let (state, cause) = (self.attempt.state, cause.unwrap_or_default());
            self.fail(
                &format!("silent for longer than --timeout, and still {state}. {cause}"),
                display,
            );
        } else if let Some(cause) = cause.filter(|cause| self.last_cause.as_ref() != Some(cause)) {
            display.line(&self.label, &cause);
            self.last_cause = Some(cause);
        }
        Ok(())
    }

    fn fail(&mut self, reason: &str, display: &mut Display) {
        display.clear(&self.label);
        display.line(&self.label, &format!("FAILED: {}", reason.trim_end()));
        self.is_up = Some(false);
    }
}
