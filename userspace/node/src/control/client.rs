//! The calling side of the control socket.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::IpAddr,
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use orbway_routes::{RouteSet, Target};
use serde::de::DeserializeOwned;

use super::{Added, Counters, Loaded, Lookup, Message, PortStatus, Request, RoutePart, Status};
use crate::{
    Error, Result,
    entry::{Entry, Key},
    routing::Source,
};

/// Longer than the largest load takes.
const PATIENCE: Duration = Duration::from_secs(300);

/// The way to one daemon.
#[derive(Clone, Debug)]
pub struct Client {
    /// Its control socket.
    pub socket: PathBuf,
}

impl Client {
    /// Whether a daemon is listening.
    pub fn is_listening(&self) -> bool {
        let absent = [ErrorKind::NotFound, ErrorKind::ConnectionRefused];
        UnixStream::connect(&self.socket).err().is_none_or(|error| !absent.contains(&error.kind()))
    }

    fn exchange(&self, request: &Message) -> io::Result<Message> {
        let mut stream = UnixStream::connect(&self.socket)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        [&request.header()[..], &request.json, &request.bulk]
            .into_iter()
            .try_for_each(|part| stream.write_all(part))?;
        let mut header = [0; 8];
        stream.read_exact(&mut header)?;
        let (json, bulk) = Message::lengths(header);
        let mut answer = Message { json: vec![0; json], bulk: vec![0; bulk] };
        stream.read_exact(&mut answer.json)?;
        stream.read_exact(&mut answer.bulk)?;
        Ok(answer)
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

    fn call_with<T: DeserializeOwned>(
        &self,
        request: &Request,
        bulk: Vec<u8>,
    ) -> Result<(T, Vec<u8>)> {
        let json = serde_json::to_vec(request).map_err(Error::failed)?;
        let answer =
            self.exchange(&Message { json, bulk }).map_err(|error| self.explain(&error))?;
        let result: Result<T> = serde_json::from_slice(&answer.json).map_err(|error| {
            Error::failed(format!("the daemon's answer is not understood: {error}"))
        })?;
        Ok((result?, answer.bulk))
    }

    fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Ok(self.call_with(request, Vec::new())?.0)
    }

    /// Who the node is.
    pub fn status(&self) -> Result<Status> {
        self.call(&Request::Status)
    }

    /// Adds an entry, in the place of any with its key.
    pub fn add(&self, entry: Entry) -> Result<Added> {
        self.call(&Request::Add(entry))
    }

    /// Deletes an entry. Returns whose it was.
    pub fn delete(&self, key: Key) -> Result<Source> {
        self.call(&Request::Delete(key))
    }

    /// The labels, destinations and sessions in effect.
    pub fn entries(&self) -> Result<Vec<(Entry, Source)>> {
        self.call(&Request::Entries)
    }

    /// The routes of `sources`, in sets that each have one source and are all in use or all not.
    pub fn routes(&self, sources: &[Source]) -> Result<Vec<(Source, bool, RouteSet)>> {
        let (parts, bulk): (Vec<RoutePart>, _) =
            self.call_with(&Request::Routes(sources.into()), Vec::new())?;
        let mut rest = &bulk[..];
        let decode = |part: RoutePart| {
            let bytes = rest.split_off(..part.length).unwrap_or_default();
            Ok((part.source, part.selected, RouteSet::decode(bytes).map_err(Error::failed)?))
        };
        parts.into_iter().map(decode).collect()
    }

    /// Refuses a node that takes no routes, and targets that its routes cannot have.
    pub fn check_targets(&self, targets: &[Target]) -> Result<()> {
        self.call(&Request::CheckTargets(targets.into()))
    }

    /// Loads routes, all or none.
    pub fn load(&self, routes: &RouteSet, replace: bool, dry_run: bool) -> Result<Loaded> {
        let mut bulk = Vec::new();
        routes.encode(&mut bulk);
        Ok(self.call_with(&Request::Load { replace, dry_run }, bulk)?.0)
    }

    /// What the XDP program does with a packet to each address.
    pub fn get(&self, addresses: &[IpAddr]) -> Result<Vec<Lookup>> {
        // Short requests leave the daemon free for its other work.
        const AT_ONCE: usize = 4096;
        let mut results = Vec::with_capacity(addresses.len());
        for some in addresses.chunks(AT_ONCE) {
            results.extend(self.call::<Vec<Lookup>>(&Request::Get(some.into()))?);
        }
        Ok(results)
    }

    /// The node's ports.
    pub fn ports(&self) -> Result<Vec<PortStatus>> {
        self.call(&Request::Ports)
    }

    /// The node's counters.
    pub fn counters(&self) -> Result<Counters> {
        self.call(&Request::Counters)
    }

    /// Has the daemon remove its programs and end. Returns the interfaces that it left.
    pub fn detach(&self) -> Result<Vec<String>> {
        self.call(&Request::Detach)
    }
}
