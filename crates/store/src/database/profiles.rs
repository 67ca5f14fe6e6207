//! The table of profiles.

use firstlight_model::{Profile, Revision};
use uuid::Uuid;

use super::{Database, Row, values};
use crate::{Error, StoredProfile};

pub(super) fn encode(profile: &Profile) -> Result<String, Error> {
    serde_json::to_string(profile).map_err(Error::damaged)
}

pub(super) fn decode(body: &str) -> Result<Profile, Error> {
    let body = serde_json::from_str(body).map_err(Error::damaged)?;
    Profile::from_stored(&body).map_err(Error::damaged)
}

fn read_profile(row: Row<'_>) -> Result<StoredProfile, Error> {
    Ok(StoredProfile { profile: decode(row.get(1)?)?, revision: row.get(0)? })
}

impl Database {
    pub fn profile(&self, name: &str) -> Result<Option<StoredProfile>, Error> {
        self.one("SELECT revision, body FROM profiles WHERE name = ?1", values![name], read_profile)
    }

    pub fn profiles(&self) -> Result<Vec<StoredProfile>, Error> {
        self.all("SELECT revision, body FROM profiles ORDER BY name", &[], read_profile)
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
        self.execute(
            "INSERT INTO profiles VALUES (?1, ?2, ?3)
             ON CONFLICT (name) DO UPDATE SET revision = ?2, body = ?3",
            values![name, revision, encode(profile)?],
        )
    }

    /// Some instance whose `boot` names the profile.
    pub fn profile_user(&self, name: &str) -> Result<Option<Uuid>, Error> {
        let sql = "SELECT id FROM instances WHERE boot_profile = ?1 LIMIT 1";
        self.one(sql, values![name], |row| row.get(0))
    }
}
