//! The listening side of the control socket.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use nix::unistd::{Gid, chown};
use orbway_kernel::Context;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::{Semaphore, mpsc, oneshot},
    time::timeout,
};
use tracing::debug;

use super::{Client, MOST_BULK, MOST_JSON, Message, Request};
use crate::{Error, Result};

/// With [`MOST_BULK`], this bounds the memory that clients can take.
const MOST_CLIENTS: usize = 16;
/// How long a client may take to send its request, or to read the answer.
const PATIENCE: Duration = Duration::from_secs(30);

/// A request, and the way back.
pub struct Call {
    pub request: Request,
    pub bulk: Vec<u8>,
    pub reply: Reply,
}

/// Takes an answer, and tells when it has been sent.
pub struct Reply(oneshot::Sender<(Message, oneshot::Sender<()>)>);

impl Reply {
    /// The result resolves once the client has the answer, or has gone.
    pub fn send(self, answer: Message) -> oneshot::Receiver<()> {
        let (done, sent) = oneshot::channel();
        let _ = self.0.send((answer, done));
        sent
    }
}

/// The socket's file, which goes when the daemon ends in good order.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Listens at `path`, for root and `group`.
    pub fn bind(path: &Path, group: Option<Gid>) -> Result<Self> {
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(Error::input("exists, and is not a socket").about(path.display()));
            }
            if (Client::new(path)).is_listening() {
                return Err(
                    Error::failed("another daemon is listening there").about(path.display())
                );
            }
            fs::remove_file(path).to(format_args!("remove the old socket {}", path.display()))?;
        }
        let bind = || -> io::Result<UnixListener> {
            fs::create_dir_all(path.parent().unwrap_or(path))?;
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            // Nobody can connect before `listen`, so the permissions hold from the start.
            chown(path, None, group)?;
            let mode = if group.is_some() { 0o660 } else { 0o600 };
            fs::set_permissions(path, Permissions::from_mode(mode))?;
            socket.listen(128)?;
            socket.set_nonblocking(true)?;
            UnixListener::from_std(socket.into())
        };
        Ok(Self {
            socket: bind().to(format_args!("listen on {}", path.display()))?,
            path: path.into(),
        })
    }

    /// Passes every client's request to `calls`.
    pub async fn serve(&self, calls: mpsc::Sender<Call>) {
        let places = Arc::new(Semaphore::new(MOST_CLIENTS));
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            match self.socket.accept().await {
                Ok((stream, _)) => {
                    let calls = calls.clone();
                    tokio::spawn(async move {
                        if let Err(error) = attend(stream, calls).await {
                            debug!("a control client: {error}");
                        }
                        drop(place);
                    });
                }
                // Most likely out of descriptors, which asking again at once will not cure.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn attend(mut stream: UnixStream, calls: mpsc::Sender<Call>) -> io::Result<()> {
    let (answer, _done) = match timeout(PATIENCE, receive(&mut stream)).await?? {
        Ok((request, bulk)) => {
            let (reply, answer) = oneshot::channel();
            let _ = calls.send(Call { request, bulk, reply: Reply(reply) }).await;
            answer.await.map(|(answer, done)| (answer, Some(done))).map_err(io::Error::other)?
        }
        Err(error) => (Message::answer(Err::<(), _>(error)), None),
    };
    for part in [&answer.header()[..], &answer.json, &answer.bulk] {
        timeout(PATIENCE, stream.write_all(part)).await??;
    }
    Ok(())
}

async fn receive(stream: &mut UnixStream) -> io::Result<Result<(Request, Vec<u8>)>> {
    let mut header = [0; 8];
    stream.read_exact(&mut header).await?;
    let (json, bulk) = Message::lengths(header);
    if json > MOST_JSON || bulk > MOST_BULK {
        return Ok(Err(Error::input("the request is too long")));
    }
    let mut message = Message { json: vec![0; json], bulk: vec![0; bulk] };
    stream.read_exact(&mut message.json).await?;
    stream.read_exact(&mut message.bulk).await?;
    let request = serde_json::from_slice(&message.json)
        .map_err(|error| Error::input(format!("the daemon does not know this request: {error}")));
    Ok(request.map(|request| (request, message.bulk)))
}
