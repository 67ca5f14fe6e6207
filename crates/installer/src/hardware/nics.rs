//! Ethernet interfaces.

use std::path::Path;

use firstlight_model::Mac;

use super::{Sysfs, attribute, children, flag, name_of};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nic {
    pub name: String,
    pub index: i32,
    pub mac: Mac,
    /// Known only once the interface is up.
    pub has_link: bool,
}

impl Sysfs {
    /// Those that are hardware, so not loopback or a bond.
    pub fn nics(&self) -> Vec<Nic> {
        children(&self.0.join("class/net")).iter().filter_map(|path| Nic::read(path)).collect()
    }
}

impl Nic {
    fn read(path: &Path) -> Option<Self> {
        if !path.join("device").exists() {
            return None;
        }
        Some(Self {
            name: name_of(path),
            index: attribute(path, "ifindex")?.parse().ok()?,
            mac: attribute(path, "address")?.parse().ok()?,
            has_link: flag(path, "carrier"),
        })
    }
}
