//! Which guest route a request is for.

use firstlight_model::Kind;
use http::Method;

use crate::Dialect;

const HOLLOW_VERSION: &str = "2009-04-04";

/// The reply to `/`. Any other date is served too.
const VERSION_INDEX: &str = "1.0\n2007-01-19\n2007-03-01\n2007-08-29\n2007-10-10\n2007-12-15\n\
    2008-02-01\n2008-09-01\n2009-04-04\n2016-09-02\n2018-09-24\n2019-10-01\n2021-01-03\n\
    2021-03-23\nlatest";

const OPENSTACK_INDEX: &str = "2012-08-10\n2013-04-04\n2013-10-17\n2015-10-15\n2016-06-30\n\
    2016-10-06\n2017-02-22\n2018-08-27\nlatest";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    /// A stored document, whole.
    Document(Kind),
    /// A path in a dialect's tree.
    Page(Dialect, &'a str),
    /// A list of versions, the same for everyone.
    Index(&'static str),
    /// A path below `/computeMetadata/v1`.
    Gce(&'a str),
    /// `is_dated` if asked for under a dated version, which AWS forbids.
    Token {
        is_dated: bool,
    },
    PhoneHome,
    /// One of Hollow's routes with a slash too many, which Hollow redirects.
    StraySlash,
}

impl<'a> Route<'a> {
    /// `None` if it is no guest route.
    pub fn of(method: &Method, path: &'a str) -> Option<Self> {
        let (first, rest) = split(path);
        let is_token = is_version(first) && rest.trim_end_matches('/') == "/api/token";
        match *method {
            Method::GET | Method::HEAD if !is_token => Self::read(path, first, rest),
            Method::PUT if is_token => Some(Self::Token { is_dated: first != "latest" }),
            Method::POST if path.trim_end_matches('/') == "/phone-home" => Some(Self::PhoneHome),
            _ => None,
        }
    }

    fn read(path: &'a str, first: &'a str, rest: &'a str) -> Option<Self> {
        let (second, below) = split(rest);
        Some(match (first, second, below) {
            ("metadata", "", "") | ("userdata", "", "") => Self::document(path)?,
            ("api", "v1", _) => Self::document(below)?,
            ("", "", "") => Self::Index(VERSION_INDEX),
            (HOLLOW_VERSION, "user-data", "") => Self::Document(Kind::Userdata),
            (HOLLOW_VERSION, "user-data", "/") => Self::StraySlash,
            (HOLLOW_VERSION, "" | "meta-data", _) => Self::Page(Dialect::Hollow, rest),
            (HOLLOW_VERSION, ..) => return None,
            ("nocloud", ..) => Self::Page(Dialect::NoCloud, rest),
            ("openstack", "", "") => Self::Index(OPENSTACK_INDEX),
            ("openstack", version, _) if is_version(version) => {
                Self::Page(Dialect::OpenStack, below)
            }
            ("computeMetadata", "", "") => Self::Index("v1/\n"),
            ("computeMetadata", "v1", _) => Self::Gce(below),
            (version, ..) if is_version(version) => Self::Page(Dialect::Ec2, rest),
            _ => return None,
        })
    }

    fn document(path: &str) -> Option<Self> {
        match path {
            "/metadata" => Some(Self::Document(Kind::Metadata)),
            "/userdata" => Some(Self::Document(Kind::Userdata)),
            "/metadata/" | "/userdata/" => Some(Self::StraySlash),
            _ => None,
        }
    }

    /// The documents that the reply is made from, which an upstream may have to be asked for.
    /// A route that needs none still needs to know who is calling.
    pub fn needs(self) -> &'static [Kind] {
        match self {
            Self::Document(Kind::Userdata) => &[Kind::Userdata],
            Self::Page(_, path) => match path.trim_matches('/') {
                "" => &Kind::ALL,
                "user-data" | "user_data" => &[Kind::Userdata],
                _ => &[Kind::Metadata],
            },
            Self::Gce(_) => &Kind::ALL,
            _ => &[Kind::Metadata],
        }
    }

    /// A name for logs and metrics, with nothing of the caller's in it.
    pub fn label(self) -> &'static str {
        match self {
            Self::Document(Kind::Metadata) => "/metadata",
            Self::Document(Kind::Userdata) => "/userdata",
            Self::Page(Dialect::Hollow, _) => "/2009-04-04/*",
            Self::Page(Dialect::Ec2, _) => "/latest/*",
            Self::Page(Dialect::NoCloud, _) => "/nocloud/*",
            Self::Page(Dialect::OpenStack, _) => "/openstack/*",
            Self::Gce(_) => "/computeMetadata/*",
            Self::Token { .. } => "/latest/api/token",
            Self::PhoneHome => "/phone-home",
            Self::Index(_) | Self::StraySlash => "/",
        }
    }
}

/// The first segment, and the rest with its leading slash.
fn split(path: &str) -> (&str, &str) {
    let path = path.trim_start_matches('/');
    path.split_at(path.find('/').unwrap_or(path.len()))
}

fn is_version(segment: &str) -> bool {
    let is_date = segment.len() == HOLLOW_VERSION.len()
        && (segment.bytes().zip(HOLLOW_VERSION.bytes()))
            .all(|(byte, model)| byte == model || byte.is_ascii_digit() && model != b'-');
    is_date || segment == "latest" || segment == "1.0"
}
