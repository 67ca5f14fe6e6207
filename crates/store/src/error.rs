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
    #[error("the file is a database of some other program")]
    Foreign,
    #[error("cannot use {}: {cause}", path.display())]
    File { path: PathBuf, cause: Arc<io::Error> },
    #[error("database error: {0}")]
    Database(Arc<rusqlite::Error>),
    #[error("another program has changed instance {0} in the database; restart the server")]
    OutOfStep(uuid::Uuid),
    #[error("the store has stopped")]
    Stopped,
}

impl Error {
    pub(crate) fn file(path: impl Into<PathBuf>, cause: io::Error) -> Self {
        Self::File { path: path.into(), cause: cause.into() }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error.into())
    }
}
