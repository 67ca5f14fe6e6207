//! `firstlight logs`.

use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;
use serde::Deserialize;

use crate::{
    client::{ApiError, Connection},
    terminal::{note, print_line, reader_has_gone, warn},
};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Logs {
    /// The instance's name or id
    name: String,
    /// Go on printing lines as they come
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Page {
    lines: Vec<Line>,
    next: u64,
}

#[derive(Deserialize)]
struct Line {
    at: Timestamp,
    text: String,
}

impl Logs {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let name = &self.name;
        let mut after = None;
        loop {
            let request = client.request(Method::GET, &["instances", name, "log"]);
            let request = request.query(&[("after", after.unwrap_or(0))]);
            let page: Page = match client.json(request).await {
                // The server may be restarting, and we know where to go on from.
                Err(error) if after.is_some() && !ApiError::is_final(&error) => {
                    warn(format!("{error:#}"));
                    tokio::time::sleep(RETRY_INTERVAL).await;
                    continue;
                }
                page => page?,
            };
            if after.is_none() && page.lines.is_empty() {
                note(format!(
                    "{name} has logged nothing; `firstlight explain {name}` says how far it came"
                ));
            }
            for Line { at, text } in page.lines {
                print_line(format!("{at:.0}  {text}"))?;
            }
            if !self.follow || reader_has_gone() {
                return Ok(());
            }
            after = Some(page.next);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
