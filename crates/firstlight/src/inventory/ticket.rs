//! `firstlight ticket`.

use reqwest::Method;
use serde::Deserialize;

use crate::{
    client::Connection,
    terminal::{self, print_line},
};

#[derive(clap::Args)]
pub struct Ticket {
    /// The instance's name or id
    name: String,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Issued {
    url: String,
    expires_at: jiff::Timestamp,
}

impl Ticket {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let request = client.request(Method::POST, &["instances", &self.name, "ticket"]);
        let issued: Issued = client.json(request).await?;
        terminal::note(format!("Good until {:.0}:", issued.expires_at));
        print_line(issued.url)
    }
}
