//! The table of profiles.

use firstlight_model::{Profile, Revision};
use uuid::Uuid;

use super::{Database, damaged, read_id};
use crate::{Error, StoredProfile};

fn read_profile(row: &rusqlite::Row<'_>) -> rusqlite::Result<StoredProfile> {
    let body =
        serde_json::from_str(row.get_ref(1)?.as_str()?).map_err(|error| damaged(1, error))?;
    let profile = Profile::from_stored(&body).map_err(|error| damaged(1, error))?;
    Ok(StoredProfile { profile, revision: row.get(0)? })
}

impl Database {
    pub fn profile(&self, name: &str) -> Result<Option<StoredProfile>, Error> {
        self.first("SELECT revision, body FROM profiles WHERE name = ?", [name], read_profile)
    }

    pub fn profiles(&self) -> Result<Vec<StoredProfile>, Error> {
        self.all("SELECT revision, body FROM profiles ORDER BY name", [], read_profile)
    }

    /// Writes the profile, or without one deletes it, as the change numbered `revision`.
    pub fn set_profile(
        &self,
        name: &str,
        profile: Option<&Profile>,
        revision: Revision,
    ) -> Result<(), Error> {
        self.execute(
            "INSERT INTO changes VALUES (?, 'profile', ?, 0, '', NULL)",
            (revision, name.as_bytes()),
        )?;
        let Some(profile) = profile else {
            return self.execute("DELETE FROM profiles WHERE name = ?", [name]);
        };
        let body = serde_json::to_string(profile).map_err(|error| damaged(2, error))?;
        self.execute("INSERT OR REPLACE INTO profiles VALUES (?, ?, ?)", (name, revision, body))
    }

    /// Some instance whose `boot` names the profile.
    pub fn profile_user(&self, name: &str) -> Result<Option<Uuid>, Error> {
        self.first("SELECT id FROM instances WHERE boot_profile = ?", [name], |row| read_id(row, 0))
    }
}
