//! Which guest route a request is for.

use firstlight_dialects::{Ec2At2009, Route};
use firstlight_model::{Kind, Step};
use http::Method;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum GuestRoute<'a> {
    /// One that some cloud has too.
    Dialect(Route<'a>),
    /// `POST /report`
    Report,
    /// `POST /log`
    Log,
    /// `/install`
    Plan,
    /// `/files/NAME`
    File(&'a str),
    /// `/cloud.cfg`
    CloudConfig,
}

/// Splits `/t/{ticket}` from the front of a path.
pub(crate) fn split_ticket(path: &str) -> (Option<&str>, &str) {
    let Some(rest) = path.trim_start_matches('/').strip_prefix("t/") else { return (None, path) };
    let (ticket, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    (Some(ticket), path)
}

impl<'a> GuestRoute<'a> {
    /// `path` is without its ticket.
    pub fn of(shape: Ec2At2009, method: &Method, path: &'a str) -> Option<Self> {
        if let Some(route) = shape.route(method, path) {
            return Some(Self::Dialect(route));
        }
        match (method, path.trim_end_matches('/')) {
            (&Method::POST, "/report") => Some(Self::Report),
            (&Method::POST, "/log") => Some(Self::Log),
            (&Method::GET | &Method::HEAD, "/install") => Some(Self::Plan),
            (&Method::GET | &Method::HEAD, "/cloud.cfg") => Some(Self::CloudConfig),
            (&Method::GET | &Method::HEAD, path) => path.strip_prefix("/files/").map(Self::File),
            _ => None,
        }
    }

    /// The documents that an upstream may have to be asked for.
    pub(super) fn needs(self) -> &'static [Kind] {
        match self {
            Self::Dialect(route) => route.needs(),
            Self::CloudConfig | Self::Plan => &Kind::ALL,
            Self::Report | Self::Log | Self::File(_) => &[],
        }
    }

    /// A name for logs and metrics, with nothing of the caller's in it.
    pub fn label(self) -> &'static str {
        match self {
            Self::Dialect(route) => route.label(),
            Self::Report => "/report",
            Self::Log => "/log",
            Self::Plan => "/install",
            Self::File(_) => "/files/*",
            Self::CloudConfig => "/cloud.cfg",
        }
    }

    /// The step of a boot that a request for it is.
    pub(super) fn step(self) -> Step {
        let Self::Dialect(route) = self else { return Step::Userdata };
        match (route, route.needs()) {
            (Route::PhoneHome, _) => Step::PhoneHome,
            (_, [Kind::Userdata]) => Step::Userdata,
            // cloud-init gets its userdata among these.
            (Route::Gce(path), _)
                if path.trim_end_matches('/').ends_with("instance/attributes")
                    || path.ends_with("/user-data") =>
            {
                Step::Userdata
            }
            _ => Step::Metadata,
        }
    }

    pub(super) fn is_vendordata(self) -> bool {
        let Self::Dialect(Route::Page(_, path)) = self else { return false };
        matches!(path.trim_matches('/'), "vendor-data" | "vendor_data.json")
    }

    /// Whether the reply may hold userdata or vendordata, or say that there is none.
    pub(super) fn shows_documents(self) -> bool {
        self.needs().contains(&Kind::Userdata) || self.is_vendordata()
    }
}
