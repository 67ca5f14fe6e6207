//! `firstlight migrate`, for deployments that run Hollow's before each start.

use anyhow::Context;
use firstlight_store::{Error, Location, Options, Store};

use crate::{config::Leftovers, data_dir::Storage, terminal};

#[derive(clap::Args)]
pub struct Migrate {
    /// There is no way down: restore a backup for that
    #[arg(value_parser = ["up"])]
    direction: String,
    #[command(flatten)]
    storage: Storage,
}

impl Migrate {
    pub async fn run(&self, leftovers: &Leftovers) -> anyhow::Result<()> {
        for origin in &leftovers.hollow_database {
            terminal::note(format!(
                "warning: {origin} names Hollow's database, which is left alone; `serve` will refuse it"
            ));
        }
        let location = self.storage.location()?;
        let state = if matches!(&location, Location::Sqlite(path) if !path.exists()) {
            // Made here, it might belong to another user than the server's.
            "does not exist yet; `serve` will make it"
        } else {
            match Store::open_at(location.clone(), Options::default()).await {
                Err(Error::Locked(_)) => "is in use; the next `serve` will bring it up to date",
                opened => opened.map(|_| "is up to date").with_context(|| location.to_string())?,
            }
        };
        terminal::note(format!("{location} {state}"));
        Ok(())
    }
}
