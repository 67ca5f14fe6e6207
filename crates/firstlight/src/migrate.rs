//! `firstlight migrate`, for deployments that run Hollow's before each start.

use anyhow::Context;
use firstlight_store::{Error, Store};

use crate::{config::Leftovers, data_dir::Storage};

#[derive(clap::Args)]
pub struct Migrate {
    /// There is no way down: restore a backup for that
    #[arg(value_parser = ["up"])]
    direction: String,
    #[command(flatten)]
    storage: Storage,
}

impl Migrate {
    pub fn run(&self, leftovers: &Leftovers) -> anyhow::Result<()> {
        for origin in &leftovers.hollow_database {
            eprintln!(
                "warning: {origin} names Hollow's database, which is left alone; `serve` will refuse it"
            );
        }
        let path = self.storage.database_file()?;
        let state = match path.exists().then(|| Store::open(&path, 0)) {
            // Made here, it might belong to another user than the server's.
            None => "does not exist yet; `serve` will make it",
            Some(Err(Error::Locked(_))) => "is in use; the next `serve` will bring it up to date",
            Some(opened) => {
                opened.map(|_| "is up to date").with_context(|| path.display().to_string())?
            }
        };
        eprintln!("{} {state}", path.display());
        Ok(())
    }
}
