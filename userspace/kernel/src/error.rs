use std::{fmt, io};

/// Something that the kernel refused, and what was being done.
#[derive(Debug)]
pub struct Error {
    action: String,
    cause: io::Error,
}

/// The result of a call to the kernel.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// The class of the cause.
    pub fn kind(&self) -> io::ErrorKind {
        self.cause.kind()
    }

    /// What the kernel said.
    pub fn cause(&self) -> &io::Error {
        &self.cause
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot {}: {}", self.action, self.cause)
    }
}

impl std::error::Error for Error {}

/// Says what a failed call was for.
pub trait Context<T> {
    /// `action` completes "cannot …".
    fn to(self, action: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn to(self, action: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error { action: action.to_string(), cause: cause.into() })
    }
}
