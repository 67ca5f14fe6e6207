//! `firstlight backup`.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use firstlight_store::Location;

use crate::{data_dir::Storage, terminal};

#[derive(clap::Args)]
pub struct Backup {
    /// The copy to write. It holds every instance's secrets, and the signing keys
    file: PathBuf,
    #[command(flatten)]
    storage: Storage,
}

impl Backup {
    pub fn run(&self) -> anyhow::Result<()> {
        let Location::Sqlite(store) = self.storage.location()? else {
            bail!(
                "this command copies a SQLite store; for PostgreSQL, use `pg_dump --schema=firstlight`"
            );
        };
        let (from, to) = (store.display(), self.file.display());
        ensure!(store.exists(), "there is no store at {from}; name the server's --data-dir");
        ensure!(!self.file.exists(), "{to} exists; remove it, or name a new file");
        copy(&store, &self.file).with_context(|| format!("cannot copy {from} to {to}"))?;
        terminal::note(format!("copied {from} to {to}"));
        Ok(())
    }
}

/// The copy has mode 0600, and gets its name only once it is whole and on the disk.
fn copy(store: &Path, target: &Path) -> anyhow::Result<()> {
    let target = std::path::absolute(target)?;
    let directory = target.parent().context("that names no file")?;
    let partial = tempfile::NamedTempFile::new_in(directory)?;
    firstlight_store::back_up(store, partial.path())?;
    partial.persist_noclobber(&target)?;
    Ok(File::open(directory)?.sync_all()?)
}
