//! The calling side of the control socket.

use std::{
    io::{self, ErrorKind},
    net::IpAddr,
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use orbway_ospf::plan::Plan;
use orbway_routes::{RouteSet, Target};
use orbway_wire::NodeId;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Added, BgpRequest, Counters, Loaded, Lookup, Message, PlanStatus, PortStatus, Request,
    RoutePart, Status, TeRequest,
};
use crate::{
    Error, Result,
    entry::{Entry, Key},
    plan::Guidance,
    routing::Source,
};

/// Longer than the largest load takes.
const PATIENCE: Duration = Duration::from_secs(300);

/// The way to one daemon.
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
    /// The way to the daemon that listens on `socket`.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), remote: None, patience: PATIENCE }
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

    fn call_with<T: DeserializeOwned>(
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

    fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        Ok(self.call_with(request, Vec::new())?.0)
    }

    /// Who the node is.
    pub fn status(&self) -> Result<Status> {
        self.call(Request::Status)
    }

    /// Adds an entry, in the place of any with its key.
    pub fn add(&self, entry: Entry) -> Result<Added> {
        self.call(Request::Add(entry))
    }

    /// Deletes an entry. Returns whose it was.
    pub fn delete(&self, key: Key) -> Result<Source> {
        self.call(Request::Delete(key))
    }

    /// The labels, destinations and sessions in effect.
    pub fn entries(&self) -> Result<Vec<(Entry, Source)>> {
        self.call(Request::Entries)
    }

    /// The routes of `sources`, in sets that each have one source and are all in use or all not.
    pub fn routes(&self, sources: &[Source]) -> Result<Vec<(Source, bool, RouteSet)>> {
        let (parts, bulk): (Vec<RoutePart>, _) =
            self.call_with(Request::Routes(sources.into()), Vec::new())?;
        let mut rest = &bulk[..];
        let decode = |part: RoutePart| {
            let bytes = rest.split_off(..part.length).unwrap_or_default();
            Ok((part.source, part.selected, RouteSet::decode(bytes).map_err(Error::failed)?))
        };
        parts.into_iter().map(decode).collect()
    }

    /// Refuses a node that takes no routes, and targets that its routes cannot have.
    pub fn check_targets(&self, targets: &[Target]) -> Result<()> {
        self.call(Request::CheckTargets(targets.into()))
    }

    /// Loads routes, all or none.
    pub fn load(&self, routes: &RouteSet, replace: bool, dry_run: bool) -> Result<Loaded> {
        let mut bulk = Vec::new();
        routes.encode(&mut bulk);
        Ok(self.call_with(Request::Load { replace, dry_run }, bulk)?.0)
    }

    /// What the XDP program does with a packet to each address.
    pub fn get(&self, addresses: &[IpAddr]) -> Result<Vec<Lookup>> {
        // Short requests leave the daemon free for its other work.
        const AT_ONCE: usize = 4096;
        let mut results = Vec::with_capacity(addresses.len());
        for some in addresses.chunks(AT_ONCE) {
            results.extend(self.call::<Vec<Lookup>>(Request::Get(some.into()))?);
        }
        Ok(results)
    }

    /// The node's ports.
    pub fn ports(&self) -> Result<Vec<PortStatus>> {
        self.call(Request::Ports)
    }

    /// The node's counters.
    pub fn counters(&self) -> Result<Counters> {
        self.call(Request::Counters)
    }

    /// Gives the node part of its flight plan.
    pub fn guide(&self, guidance: Guidance) -> Result<()> {
        self.call(Request::Guide(guidance))
    }

    /// Has the daemon read its configuration again.
    pub fn reload(&self) -> Result<()> {
        self.call(Request::Reload)
    }

    /// Asks its BGP speaker. The answer is one of [`orbway_bgp::report`]'s, or nothing.
    pub fn bgp<T: DeserializeOwned>(&self, request: BgpRequest) -> Result<T> {
        self.call(Request::Bgp(request))
    }

    /// Asks its OSPF and CR-LDP.
    pub fn te<T: DeserializeOwned>(&self, request: TeRequest) -> Result<T> {
        self.call(Request::Te(request))
    }

    /// Its multicast trees and listeners.
    pub fn multicast(&self) -> Result<orbway_multicast::report::Status> {
        self.call(Request::Multicast)
    }

    /// Its link plan.
    pub fn link_plan(&self) -> Result<(PlanStatus, Plan)> {
        let (status, bulk): (PlanStatus, _) =
            self.call_with(Request::Te(TeRequest::Plan), Vec::new())?;
        Ok((
            status,
            if bulk.is_empty() {
                Plan::default()
            } else {
                Plan::decode(&bulk).map_err(Error::failed)?
            },
        ))
    }

    /// Gives it a link plan for the whole network.
    pub fn load_link_plan(&self, plan: &Plan) -> Result<PlanStatus> {
        Ok(self.call_with(Request::Te(TeRequest::LoadPlan), plan.encode())?.0)
    }

    /// The gateways in its copy of the Active Peer Register.
    pub fn register(&self) -> Result<Vec<orbway_bgp::apr::Gateway>> {
        self.call(Request::Register)
    }

    /// Has the daemon end, and leave its programs forwarding.
    pub fn stop(&self) -> Result<()> {
        self.call(Request::Stop)
    }

    /// Has the daemon remove its programs and end. Returns the interfaces that it left.
    pub fn detach(&self) -> Result<Vec<String>> {
        self.call(Request::Detach)
    }
}
