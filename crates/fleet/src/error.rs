//! Why the fleet refused, with a code that programs can rely on.

use firstlight_model::FieldError;
use firstlight_store::{EditError, Error as StoreError};

/// Each name is part of the admin API, so none may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Invalid,
    TooLarge,
    NotFound,
    Conflict,
    /// A record names a profile or a group that does not exist.
    MissingReference,
    /// A record still names what was to be deleted.
    InUse,
    /// A template gives no document for some machine.
    RenderFailed,
    PreconditionFailed,
    /// The record has changed since the edited copy was printed.
    StaleEdit,
    /// A prune would delete something other than what was confirmed.
    PruneChanged,
    /// An install would go to another machine or disk than was confirmed.
    TargetChanged,
    /// The ticket is not one of the current attempt.
    WrongTicket,
    AttemptEnded,
    NoStore,
    /// It may work if tried again.
    Unavailable,
    DiskFull,
    Internal,
}

impl Code {
    pub fn name(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::TooLarge => "too_large",
            Self::NotFound => "not_found",
            Self::Conflict => "conflict",
            Self::MissingReference => "missing_reference",
            Self::InUse => "in_use",
            Self::RenderFailed => "render_failed",
            Self::PreconditionFailed => "precondition_failed",
            Self::StaleEdit => "stale_edit",
            Self::PruneChanged => "prune_changed",
            Self::TargetChanged => "target_changed",
            Self::WrongTicket => "wrong_ticket",
            Self::AttemptEnded => "attempt_ended",
            Self::NoStore => "no_store",
            Self::Unavailable => "unavailable",
            Self::DiskFull => "disk_full",
            Self::Internal => "internal",
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// About one field of what was sent. Its path may be empty.
    #[error("{1}")]
    Field(Code, FieldError),
    #[error("{1}")]
    Refused(Code, String),
    /// The store has failed. The cause may name hosts and roles.
    #[error(transparent)]
    Store(StoreError),
}

impl Error {
    pub fn code(&self) -> Code {
        match self {
            Self::Field(code, _) | Self::Refused(code, _) => *code,
            // A newer replica has migrated the database, and that one can take the write.
            Self::Store(StoreError::Unavailable(_) | StoreError::TooNew { .. }) => {
                Code::Unavailable
            }
            Self::Store(StoreError::DiskFull) => Code::DiskFull,
            Self::Store(_) => Code::Internal,
        }
    }

    pub(crate) fn internal(cause: impl ToString) -> Self {
        Self::Refused(Code::Internal, cause.to_string())
    }

    pub(crate) fn unavailable(cause: impl ToString) -> Self {
        Self::Refused(Code::Unavailable, cause.to_string())
    }

    /// `ticket` is the attempt that the caller's ticket is for.
    pub(crate) fn wrong_ticket(ticket: Option<u64>) -> Self {
        let problem = match ticket {
            Some(_) => "this ticket is from an earlier attempt",
            None => "only the ticket in the cmdline of a `once` boot can report",
        };
        Self::Refused(Code::WrongTicket, problem.to_owned())
    }

    pub(crate) fn attempt_ended(how: &str) -> Self {
        Self::Refused(Code::AttemptEnded, format!("this attempt {how}"))
    }

    pub fn not_found(kind: &str, name: impl std::fmt::Display) -> Self {
        Self::Refused(Code::NotFound, format!("there is no {kind} {name}"))
    }

    /// The same error, as seen from the manifest in which its record stands at `place`.
    pub(crate) fn within(self, place: &str) -> Self {
        match self {
            Self::Field(code, error) if !place.is_empty() => Self::Field(code, error.within(place)),
            other => other,
        }
    }
}

impl From<FieldError> for Error {
    fn from(error: FieldError) -> Self {
        Self::Field(if error.too_large { Code::TooLarge } else { Code::Invalid }, error)
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::NotFound(_) | StoreError::NoProfile(_) => {
                Self::Refused(Code::NotFound, error.to_string())
            }
            StoreError::PreconditionFailed => {
                Self::Refused(Code::PreconditionFailed, error.to_string())
            }
            StoreError::Invalid(error) => error.into(),
            StoreError::Conflict(error) => Self::Field(Code::Conflict, error),
            other => Self::Store(other),
        }
    }
}

impl EditError for Error {
    fn as_store_error(&self) -> Option<&StoreError> {
        if let Self::Store(error) = self { Some(error) } else { None }
    }
}
