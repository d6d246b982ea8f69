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
    sync::{Semaphore, mpsc},
    task::yield_now,
    time::timeout,
};
use tracing::debug;

use super::{calls::Call, client::Client, message::Message, reply::Reply, request::Request};
use crate::error::{Error, Result};

/// The most JSON and bulk data in a request. The largest table takes about half the latter.
const MAX_JSON: usize = 8 << 20;
const MAX_BULK: usize = 128 << 20;
/// With [`MAX_BULK`], this bounds the memory that clients can take.
const MAX_CLIENTS: usize = 16;
/// How long a client may take to send its request, or to read the answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// So many octets are copied between two turns of the protocols.
const CHUNK: usize = 256 << 10;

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
            if Client::new(path).is_listening() {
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
        let places = Arc::new(Semaphore::new(MAX_CLIENTS));
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            match self.socket.accept().await {
                Ok((stream, _)) => {
                    let calls = calls.clone();
                    tokio::spawn(async move {
                        if let Err(error) = serve_client(stream, calls).await {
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

async fn serve_client(mut stream: UnixStream, calls: mpsc::Sender<Call>) -> io::Result<()> {
    let (reply, answer) = Reply::channel();
    match timeout(CLIENT_TIMEOUT, receive(&mut stream)).await?? {
        // If the daemon is ending, the reply is dropped and the wait below fails.
        Ok((request, bulk)) => drop(calls.send(Call::new(request, bulk, reply)).await),
        Err(error) => reply.refuse(error),
    }
    let answer = answer.await.map_err(io::Error::other)?;
    timeout(CLIENT_TIMEOUT, send(&mut stream, &answer.message)).await?
}

async fn send(stream: &mut UnixStream, message: &Message) -> io::Result<()> {
    stream.write_all(&message.header()).await?;
    for chunk in message.json.chunks(CHUNK).chain(message.bulk.chunks(CHUNK)) {
        stream.write_all(chunk).await?;
        if chunk.len() == CHUNK {
            yield_now().await;
        }
    }
    Ok(())
}

async fn receive(stream: &mut UnixStream) -> io::Result<Result<(Request, Vec<u8>)>> {
    let mut header = [0; 8];
    stream.read_exact(&mut header).await?;
    let (json, bulk) = Message::lengths(header);
    if json > MAX_JSON || bulk > MAX_BULK {
        return Ok(Err(Error::input("the request is too long")));
    }
    let mut message = Message { json: vec![0; json], bulk: vec![0; bulk] };
    for chunk in message.json.chunks_mut(CHUNK).chain(message.bulk.chunks_mut(CHUNK)) {
        stream.read_exact(chunk).await?;
        if chunk.len() == CHUNK {
            yield_now().await;
        }
    }
    Ok(match serde_json::from_slice(&message.json) {
        Ok(request) => Ok((request, message.bulk)),
        Err(error) => Err(Error::input(format!("the daemon does not know this request: {error}"))),
    })
}
