//! The table that says who owns each address, MAC and tap.

use firstlight_model::Record;
use uuid::Uuid;

use super::{Database, Layout, values};
use crate::{Claim, Error};

impl Database {
    /// With [`Layout::ByAge`] this reads the whole table, so its writer asks its memory instead.
    pub fn owner(&self, claim: &Claim) -> Result<Option<Uuid>, Error> {
        if let Some(known) = self.prefetched.borrow().owners.get(claim) {
            return Ok(*known);
        }
        let sql = "SELECT instance_id FROM claims WHERE claim = ?1";
        self.one(sql, values![claim.to_string()], |row| row.get(0))
    }

    pub fn put_claim(&self, claim: &Claim, owner: &Record) -> Result<(), Error> {
        self.prefetched.borrow_mut().owners.remove(claim);
        let sql = match self.engine.layout() {
            Layout::ByKey => "INSERT INTO claims (claim, instance_id) VALUES (?1, ?2)",
            Layout::ByAge => {
                "INSERT INTO claims (claim, instance_id, created_at) VALUES (?1, ?2, ?3)"
            }
        };
        self.execute_for(owner, sql, &claim.to_string())
    }

    pub fn delete_claim(&self, claim: &Claim, owner: &Record) -> Result<(), Error> {
        self.prefetched.borrow_mut().owners.remove(claim);
        let sql = match self.engine.layout() {
            Layout::ByKey => "DELETE FROM claims WHERE claim = ?1 AND instance_id = ?2",
            Layout::ByAge => {
                "DELETE FROM claims WHERE claim = ?1 AND instance_id = ?2 AND created_at = ?3"
            }
        };
        self.execute_for(owner, sql, &claim.to_string())
    }
}
