//! Commands that read and write a running server's records.

mod apply;
mod export;
mod get;

pub use apply::{Apply, located};
use clap::ValueEnum;
pub use export::Export;
pub use get::Get;
use reqwest::Method;
use serde::Deserialize;

use crate::{client::Connection, table::print_line};

#[derive(Clone, Copy, ValueEnum)]
enum Resource {
    #[value(alias = "instance")]
    Instances,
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
        let Resource::Instances = self.resource;
        for name in &self.name {
            client.send(client.request(Method::DELETE, &["instances", name])).await?;
            print_line(format!("instance {name} deleted"))?;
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
        eprintln!("Good until {:.0}:", made.expires_at);
        print_line(made.url)
    }
}
