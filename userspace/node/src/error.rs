use serde::{Deserialize, Serialize};

/// What went wrong, in words for the operator. The two kinds have different exit statuses.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Error {
    /// A file, flag or request is wrong.
    #[error("{0}")]
    Input(String),
    /// A valid request could not be carried out.
    #[error("{0}")]
    Failed(String),
}

/// The result of an operator's request.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// An [`Error::Input`].
    pub fn input(cause: impl ToString) -> Self {
        Self::Input(cause.to_string())
    }

    /// An [`Error::Failed`].
    pub fn failed(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }

    /// The same error, saying what it is about.
    #[must_use]
    pub fn about(self, subject: impl std::fmt::Display) -> Self {
        match self {
            Self::Input(cause) => Self::Input(format!("{subject}: {cause}")),
            Self::Failed(cause) => Self::Failed(format!("{subject}: {cause}")),
        }
    }
}

impl From<orbway_kernel::Error> for Error {
    fn from(error: orbway_kernel::Error) -> Self {
        Self::failed(error)
    }
}

impl From<orbway_dataplane::Error> for Error {
    fn from(error: orbway_dataplane::Error) -> Self {
        match error {
            orbway_dataplane::Error::Interface { .. } => Self::input(error),
            _ => Self::failed(error),
        }
    }
}
