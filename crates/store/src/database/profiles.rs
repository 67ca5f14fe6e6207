//! The table of profiles.

use firstlight_model::{Profile, Revision};
use uuid::Uuid;

use super::{Database, Row, values};
use crate::{Error, StoredProfile};

/// `None` for a row that is some other kind of thing, under a name that no profile can have.
pub(super) fn decode(name: &str, body: &str) -> Option<Profile> {
    Profile::from_any_release(name, &serde_json::from_str(body).unwrap_or_default())
}

fn read_profile(row: Row<'_>) -> Result<Option<StoredProfile>, Error> {
    let revision = row.get(0)?;
    Ok(decode(row.get(1)?, row.get(2)?).map(|profile| StoredProfile { profile, revision }))
}

impl Database {
    pub fn profile(&self, name: &str) -> Result<Option<StoredProfile>, Error> {
        let sql = "SELECT revision, name, body FROM profiles WHERE name = ?1";
        Ok(self.one(sql, values![name], read_profile)?.flatten())
    }

    pub fn profiles(&self) -> Result<Vec<StoredProfile>, Error> {
        let sql = "SELECT revision, name, body FROM profiles ORDER BY name";
        Ok(self.all(sql, &[], read_profile)?.into_iter().flatten().collect())
    }

    /// Writes the profile, or without one deletes it.
    pub fn set_profile(
        &self,
        name: &str,
        profile: Option<&Profile>,
        revision: Revision,
    ) -> Result<(), Error> {
        let Some(profile) = profile else {
            return self.execute("DELETE FROM profiles WHERE name = ?1", values![name]);
        };
        let sql = "SELECT body FROM profiles WHERE name = ?1";
        let stored = self.one(sql, values![name], |row| row.get::<String>(0))?;
        let stored = stored.and_then(|body| serde_json::from_str(&body).ok()).unwrap_or_default();
        let body = profile.written_over(&stored).map_err(Error::damaged)?.to_string();
        self.execute(
            "INSERT INTO profiles (name, revision, body) VALUES (?1, ?2, ?3)
             ON CONFLICT (name) DO UPDATE SET revision = ?2, body = ?3",
            values![name, revision, body],
        )
    }

    /// Some instance whose `boot` names the profile.
    pub fn profile_user(&self, name: &str) -> Result<Option<Uuid>, Error> {
        let sql = "SELECT id FROM instances WHERE boot_profile = ?1 LIMIT 1";
        self.one(sql, values![name], |row| row.get(0))
    }
}
