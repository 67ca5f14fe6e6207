//! Why the store could not do something.

use std::{io, path::PathBuf, sync::Arc};

use firstlight_model::{FieldError, Key};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no instance {0}")]
    NotFound(Key),
    #[error("there is no profile {0}")]
    NoProfile(String),
    #[error("the record is not at the revision that the request expects; read it again")]
    PreconditionFailed,
    #[error(transparent)]
    Invalid(FieldError),
    /// The write is valid alone, but clashes with another record.
    #[error(transparent)]
    Conflict(FieldError),
    #[error("{} is in use by another firstlight process; stop it, or use another --data-dir", .0.display())]
    Locked(PathBuf),
    #[error(
        "the database has format {found}, and this release knows formats up to {known}; \
         run a newer firstlight"
    )]
    TooNew { found: usize, known: usize },
    #[error("the database belongs to some other program")]
    Foreign,
    #[error("cannot use {}: {cause}", path.display())]
    File { path: PathBuf, cause: Arc<io::Error> },
    #[error("database error: {0}")]
    Database(String),
    /// For now. A write that fails so may or may not have been made.
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    #[error("the database's disk is full, so nothing was written; free some space")]
    DiskFull,
    #[error("another program has changed instance {0} in the database; restart the server")]
    OutOfStep(uuid::Uuid),
    #[error("the store has stopped")]
    Stopped,
}

impl Error {
    /// Whether the store failed, rather than refused what it was asked.
    pub(crate) fn is_fault(&self) -> bool {
        !matches!(
            self,
            Self::NotFound(_)
                | Self::NoProfile(_)
                | Self::PreconditionFailed
                | Self::Invalid(_)
                | Self::Conflict(_)
        )
    }

    pub(crate) fn damaged(cause: impl std::fmt::Display) -> Self {
        Self::Database(format!("a row is damaged: {cause}"))
    }

    pub(crate) fn file(path: impl Into<PathBuf>, cause: io::Error) -> Self {
        Self::File { path: path.into(), cause: cause.into() }
    }
}
