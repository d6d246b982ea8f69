//! The calling side of the control socket.

use std::{
    io::{self, ErrorKind},
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use orbway_wire::NodeId;
use serde::{Serialize, de::DeserializeOwned};

use super::{message::Message, request::Request};
use crate::error::{Error, Result};

/// Longer than the largest load takes.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);

/// A client of one daemon.
#[derive(Clone, Debug)]
pub struct Client {
    /// Its control socket.
    pub socket: PathBuf,
    /// The node that it is to pass each request to, over the DCN.
    pub remote: Option<NodeId>,
    /// How long it may take to answer.
    pub patience: Duration,
}

impl Client {
    /// A client of the daemon that listens on `socket`.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), remote: None, patience: ANSWER_TIMEOUT }
    }

    /// Whether a daemon is listening.
    pub fn is_listening(&self) -> bool {
        let absent = [ErrorKind::NotFound, ErrorKind::ConnectionRefused];
        UnixStream::connect(&self.socket).err().is_none_or(|error| !absent.contains(&error.kind()))
    }

    /// Sends any request. Returns the answer, and the connection for whatever follows that.
    pub fn exchange(
        &self,
        request: &impl Serialize,
        bulk: Vec<u8>,
    ) -> Result<(Message, UnixStream)> {
        let request = Message { json: serde_json::to_vec(request).map_err(Error::failed)?, bulk };
        let exchange = || {
            let mut stream = UnixStream::connect(&self.socket)?;
            stream.set_read_timeout(Some(self.patience))?;
            stream.set_write_timeout(Some(self.patience))?;
            request.write(&mut stream)?;
            Ok((Message::read(&mut stream)?, stream))
        };
        exchange().map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &io::Error) -> Error {
        let socket = self.socket.display();
        Error::Failed(match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                format!("no daemon is listening on {socket}")
            }
            ErrorKind::PermissionDenied => {
                format!("{socket} admits only root and the daemon's control group")
            }
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
                format!("the daemon on {socket} ended before it answered")
            }
            ErrorKind::WouldBlock => format!("the daemon on {socket} does not answer"),
            _ => format!("{socket}: {error}"),
        })
    }

    pub(super) fn call_with<T: DeserializeOwned>(
        &self,
        request: Request,
        bulk: Vec<u8>,
    ) -> Result<(T, Vec<u8>)> {
        let request = match self.remote {
            Some(node) => Request::Remote(node, request.into()),
            None => request,
        };
        let (answer, _) = self.exchange(&request, bulk)?;
        Ok((answer.result()?, answer.bulk))
    }

    pub(super) fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        Ok(self.call_with(request, Vec::new())?.0)
    }
}
