//! Commands that read and write a running server's records.

mod adopt;
mod apply;
mod apply_body;
mod export;
mod get;
mod timeline;

pub use adopt::{Adopt, Unknown};
pub use apply::{Apply, located};
use clap::ValueEnum;
pub use export::Export;
use firstlight_model::Section;
pub use get::Get;
use reqwest::Method;
use serde::Deserialize;
pub use timeline::{Events, Explain};

use crate::{
    client::Connection,
    terminal::{self, print_line},
};

#[derive(Clone, Copy, ValueEnum)]
enum Resource {
    #[value(alias = "instance")]
    Instances,
    #[value(alias = "profile")]
    Profiles,
}

impl Resource {
    fn section(self) -> Section {
        match self {
            Self::Instances => Section::Instances,
            Self::Profiles => Section::Profiles,
        }
    }
}

#[derive(clap::Args)]
pub struct Delete {
    resource: Resource,
    /// Names or ids
    #[arg(required = true)]
    name: Vec<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Delete {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let list = self.resource.section().key();
        for name in &self.name {
            client.send(client.request(Method::DELETE, &[list, name])).await?;
            print_line(format!("{} {name} deleted", list.trim_end_matches('s')))?;
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Ticket {
    /// The instance's name or id
    name: String,
    #[command(flatten)]
    connection: Connection,
}

impl Ticket {
    pub async fn run(&self) -> anyhow::Result<()> {
        #[derive(Deserialize)]
        struct Made {
            url: String,
            expires_at: jiff::Timestamp,
        }
        let client = self.connection.open()?;
        let made: Made =
            client.json(client.request(Method::POST, &["instances", &self.name, "ticket"])).await?;
        terminal::note(format!("Good until {:.0}:", made.expires_at));
        print_line(made.url)
    }
}

#[derive(clap::Args)]
pub struct Boot {
    /// The instance's name or id
    name: String,
    /// What it shall boot
    #[arg(long, value_name = "NAME")]
    profile: String,
    /// Netboot only until the guest phones home, and then leave it to its disk
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Boot {
    pub async fn run(&self) -> anyhow::Result<()> {
        let Self { name, profile, once, connection } = self;
        let client = connection.open()?;
        let request = client.request(Method::POST, &["instances", name, "boot"]);
        client.send(request.json(&serde_json::json!({"profile": profile, "once": once}))).await?;
        print_line(format!(
            "instance {name} will netboot {profile} {}",
            if *once { "once" } else { "every time" }
        ))
    }
}
