use std::{error::Error as _, io};

/// Why the data plane could not be set up or changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An interface cannot serve as a port.
    #[error("{interface}: {problem}")]
    Interface {
        /// Its name.
        interface: String,
        /// What is wrong, and the remedy.
        problem: String,
    },
    /// A table has no room.
    #[error("the limit of {limit} {what} is reached")]
    Full {
        /// What it holds.
        what: &'static str,
        /// How many.
        limit: usize,
    },
    /// The kernel refused something.
    #[error(transparent)]
    Kernel(#[from] orbway_kernel::Error),
    /// Loading a program or changing a map failed.
    #[error("BPF: {0}")]
    Bpf(String),
}

/// The result of a change to the data plane.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn interface(name: &str, problem: impl Into<String>) -> Self {
        Self::Interface { interface: name.into(), problem: problem.into() }
    }
}

/// The verifier's log runs to thousands of lines, and its complaint is at the end.
fn abridge(text: &str) -> String {
    const KEPT: usize = 24;
    let lines: Vec<&str> = text.lines().collect();
    match lines.len().checked_sub(KEPT) {
        Some(cut @ 2..) => format!("{}\n…\n{}", lines[0], lines[cut..].join("\n")),
        _ => text.into(),
    }
}

macro_rules! from_aya {
    ($($error:ty),*) => {$(
        impl From<$error> for Error {
            fn from(error: $error) -> Self {
                let mut text = error.to_string();
                for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
                    if !text.contains(&cause.to_string()) {
                        text += &format!(": {cause}");
                    }
                    let denied = |cause: &io::Error| cause.raw_os_error() == Some(libc::EPERM);
                    if cause.downcast_ref().is_some_and(denied) {
                        text += " (this needs root: see `orbway doctor`)";
                    }
                }
                Self::Bpf(abridge(&text))
            }
        }
    )*};
}

from_aya!(
    aya::EbpfError,
    aya::maps::MapError,
    aya::maps::xdp::XdpMapError,
    aya::pin::PinError,
    aya::programs::ProgramError,
    aya_log::Error
);
