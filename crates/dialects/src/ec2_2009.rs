//! The version `2009-04-04`, at which Hollow and AWS serve different trees.

use http::Method;

use crate::{Dialect, Route};

const VERSION: &str = "2009-04-04";

/// Whose tree is served at `/2009-04-04`.
///
/// Hollow gives SSH keys there as one value. Clients that are written for AWS and pinned to that
/// version, such as CirrOS and cloudbase-init, need the directory `public-keys/0/openssh-key`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ec2At2009 {
    #[default]
    Hollow,
    /// The same tree as at `/latest`.
    Aws,
}

impl Ec2At2009 {
    /// Like [`Route::of`], which always takes that version for Hollow's.
    pub fn route<'a>(self, method: &Method, path: &'a str) -> Option<Route<'a>> {
        if self == Self::Aws
            && matches!(*method, Method::GET | Method::HEAD)
            && let Some(rest) = path.trim_start_matches('/').strip_prefix(VERSION)
            && (rest.is_empty() || rest.starts_with('/'))
        {
            return Some(Route::Page(Dialect::Ec2, rest));
        }
        Route::of(method, path)
    }

    /// The dialect that is served at that version.
    pub fn dialect(self) -> Dialect {
        match self {
            Self::Hollow => Dialect::Hollow,
            Self::Aws => Dialect::Ec2,
        }
    }
}
