//! The requests that arm machines to install.

use std::collections::BTreeSet;

use anyhow::bail;
use firstlight_fleet::Attempt;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::display::{Display, Sign};
use crate::{client::Client, terminal::warn};

#[derive(Clone, Serialize)]
pub struct Order {
    instances: Vec<String>,
    profile: Option<String>,
    erase: bool,
    dry_run: bool,
    confirmed: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct Reply {
    pub installs: Vec<Install>,
    pub warnings: Vec<Warning>,
}

#[derive(Deserialize)]
pub struct Warning {
    pub message: String,
}

#[derive(Deserialize)]
pub struct Install {
    pub id: String,
    pub name: Option<String>,
    pub macs: Vec<String>,
    pub image: String,
    disk: Map<String, Value>,
    target: String,
    pub attempt: Attempt,
}

#[derive(Deserialize)]
struct Preparation {
    state: String,
    #[serde(default)]
    message: String,
    bytes_done: Option<u64>,
    bytes_total: Option<u64>,
}

impl Order {
    pub fn new(instances: Vec<String>, profile: Option<String>, erase: bool) -> Self {
        Self { instances, profile, erase, dry_run: false, confirmed: None }
    }

    pub async fn preview(&self, client: &Client) -> anyhow::Result<Reply> {
        Self { dry_run: true, ..self.clone() }.send(client).await
    }

    /// Arms just the machines and disks of `preview`, or else nothing.
    pub async fn arm(self, client: &Client, preview: &Reply) -> anyhow::Result<Vec<Install>> {
        let confirmed = preview.installs.iter().map(|install| install.target.clone()).collect();
        Ok(Self { confirmed: Some(confirmed), ..self }.send(client).await?.installs)
    }

    async fn send(&self, client: &Client) -> anyhow::Result<Reply> {
        client.json(client.request(Method::POST, &["install"]).json(self)).await
    }
}

impl Reply {
    /// Has the server start on each profile's image. Unless it `waits`, a failure is only
    /// warned of, if it comes at once.
    pub async fn prepare(&self, client: &Client, waits: bool) -> anyhow::Result<()> {
        let profiles: BTreeSet<_> = self.installs.iter().map(|it| &it.attempt.profile).collect();
        let mut display = Display::new()?;
        for profile in profiles {
            let mut afresh = true;
            loop {
                // The server holds each request for a moment.
                let request = client.request(Method::POST, &["profiles", profile, "prepare"]);
                let request = request.query(&[("afresh", std::mem::take(&mut afresh))]);
                let Preparation { state, message, bytes_done, bytes_total } =
                    client.json(request).await?;
                match state.as_str() {
                    "failed" if waits => bail!("{message}. Nothing was armed"),
                    "failed" => break warn(message),
                    "working" if waits => {
                        display.show("", Sign { message, bytes_done, bytes_total })
                    }
                    _ => break,
                }
            }
        }
        Ok(())
    }
}

impl Install {
    pub fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.id.clone())
    }

    pub fn describe(&self, erase: bool) -> String {
        let hint = |(key, value): (&String, &Value)| match value {
            Value::String(text) => format!("{key}={text}"),
            other => format!("{key}={other}"),
        };
        let hints: Vec<_> = self.disk.iter().map(hint).collect();
        let disk = match hints.is_empty() {
            true => "its only fixed disk".to_owned(),
            false => format!("its disk with {}", hints.join(", ")),
        };
        let terms = if erase { "ERASING whatever that holds" } else { "if that is blank" };
        format!(
            "{} ({}): {} goes to {disk}, {terms}",
            self.label(),
            self.macs.join(", "),
            self.image
        )
    }
}
