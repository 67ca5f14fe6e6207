//! An index's entry for one products file, and the clouds that it serves.

use serde::{Deserialize, Serialize};

use super::{FormatError, document::Format, node::Node};
use crate::TreePath;

#[derive(Clone, Copy, Debug)]
pub struct Entry<'d> {
    pub content_id: &'d str,
    pub node: &'d Node<'d>,
}

impl Entry<'_> {
    pub(super) fn path(&self) -> Result<Option<TreePath>, FormatError> {
        self.node.text("path").filter(|path| !path.is_empty()).map(|path| path.parse()).transpose()
    }

    /// The file that this entry lists, if it is in a format that readers follow.
    pub fn file(&self) -> Option<(TreePath, Format)> {
        Some((self.path().ok()??, Format::of(self.node)?))
    }

    pub fn has_datatype(&self, datatype: &str) -> bool {
        self.node.text("datatype").is_some_and(|own| own == datatype)
    }

    pub fn products(&self) -> Vec<String> {
        self.node.get("products").ok().flatten().unwrap_or_default()
    }

    pub fn clouds(&self) -> Vec<Cloud> {
        self.node.get("clouds").ok().flatten().unwrap_or_default()
    }

    /// An entry that names no cloud serves them all.
    pub fn serves(&self, cloud: &Cloud) -> bool {
        let clouds = self.clouds();
        clouds.is_empty() || clouds.iter().any(|listed| cloud.matches(listed))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct Cloud {
    pub region: String,
    /// In a lookup, empty stands for any endpoint.
    pub endpoint: String,
}

impl Cloud {
    /// Juju's rule: regions ignore case and spaces, and endpoints a trailing slash.
    pub fn matches(&self, listed: &Self) -> bool {
        let region = |cloud: &Self| cloud.region.replace(' ', "").to_lowercase();
        let endpoints = [self, listed].map(|cloud| cloud.endpoint.trim_end_matches('/'));
        region(self) == region(listed) && (endpoints[0].is_empty() || endpoints[0] == endpoints[1])
    }
}
