//! What a guest reads. Each dialect is a pure function of one record.
//!
//! [`Route`] says what a request asks for. Most dialects render a whole [`Tree`], so a listing and
//! its leaves cannot disagree. GCE's replies depend on the query, so it has a [`gce::View`].

pub mod cloud_config;
mod ec2;
mod ec2_2009;
mod facts;
pub mod gce;
mod hollow;
mod network;
pub mod nocloud;
pub mod openstack;
mod route;
mod template;
pub mod token;
mod tree;
pub mod vendordata;

use std::net::IpAddr;

use firstlight_model::Record;

pub use ec2_2009::Ec2At2009;
pub use route::Route;
pub use template::{Template, TemplateError, Templates};
pub use tree::{JSON, Page, TEXT, Tree};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dialect {
    /// The EC2-like tree that Hollow serves at `/2009-04-04`.
    Hollow,
    Ec2,
    NoCloud,
    OpenStack,
}

/// What the operator has set for all guests.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// For a derived network config, where the record names none.
    pub nameservers: Vec<IpAddr>,
    pub templates: Templates,
}

impl Dialect {
    /// Everything below this dialect's version.
    pub fn render(self, record: &Record, settings: &Settings) -> Tree {
        let facts = facts::Facts::of(record);
        match self {
            Self::Hollow => hollow::tree(&facts),
            Self::Ec2 => ec2::tree(&facts),
            Self::NoCloud => nocloud::tree(&facts, settings),
            Self::OpenStack => openstack::tree(&facts, settings),
        }
    }
}
