//! The list of what the agent has written, which is all that it may ever remove.

use std::{collections::BTreeSet, io};

use serde::{Deserialize, Serialize};

use super::{Directory, RESERVED};

/// Above the longest list that the limits on a tree allow.
const MAX_SIZE: usize = 256 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub files: BTreeSet<String>,
    pub directories: BTreeSet<String>,
}

impl Ledger {
    pub fn load(root: &Directory) -> io::Result<Self> {
        let Some((text, _)) = root.read(RESERVED, MAX_SIZE)? else { return Ok(Self::default()) };
        let mut ledger: Self = serde_json::from_slice(&text)?;
        let is_below_root = |path: &String| !path.split('/').any(|n| matches!(n, "" | "." | ".."));
        ledger.files.retain(is_below_root);
        ledger.directories.retain(is_below_root);
        Ok(ledger)
    }

    pub fn save(&self, root: &Directory) -> io::Result<()> {
        root.put(RESERVED, &serde_json::to_vec(self)?, 0o600).map(drop)
    }
}
