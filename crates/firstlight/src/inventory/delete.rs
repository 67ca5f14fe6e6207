//! `firstlight delete`.

use reqwest::Method;

use super::kind::RecordKind;
use crate::{client::Connection, terminal::print_line};

#[derive(clap::Args)]
pub struct Delete {
    resource: RecordKind,
    /// Names or ids
    #[arg(required = true)]
    name: Vec<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Delete {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        for name in &self.name {
            client.send(client.request(Method::DELETE, &[self.resource.plural(), name])).await?;
            print_line(format!("{} {name} deleted", self.resource.singular()))?;
        }
        Ok(())
    }
}
