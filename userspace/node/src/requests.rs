//! Answering control requests: the socket's, and those that other nodes send over the DCN.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use orbway_bgp::Speaker;
use orbway_link::dcn::{self, Refusal};
use orbway_routes::RouteSet;
use orbway_wire::NodeId;

use crate::{
    Error, Node, Result,
    control::{BgpRequest, Message, Request, RoutePart, server::Reply},
    links::{ANSWER, Links, REQUEST},
    routing::Source,
};

/// How long another node may take to answer.
const PATIENCE: Duration = Duration::from_secs(25);

/// Who is to have an answer.
pub enum Caller {
    /// A client of the socket.
    Client(Reply),
    /// Another node, and its number for the request.
    Node(NodeId, u64),
}

impl Caller {
    pub fn answer(self, answer: Message, links: &mut Links) {
        match (self, &mut links.dcn) {
            (Self::Client(reply), _) => drop(reply.send(answer)),
            (Self::Node(to, number), Some(dcn)) => {
                let mut send =
                    |answer: &Message| dcn.send(to, ANSWER, &wrap(number, answer), Instant::now());
                if let Err(refusal @ Refusal::TooLong) = send(&answer) {
                    let _ = send(&refuse(Error::failed(refusal)));
                }
            }
            (Self::Node(..), None) => {}
        }
    }
}

fn refuse(error: Error) -> Message {
    Message::answer(Err::<(), _>(error))
}

/// Has this node answer, now or when the work is done.
pub fn serve(node: &mut Node, request: Request, bulk: &[u8], caller: Caller) {
    let mut caller = Some(caller);
    if let Some((answer, caller)) = answer(node, request, bulk, &mut caller).zip(caller) {
        caller.answer(answer, &mut node.links);
    }
}

fn answer(
    node: &mut Node,
    request: Request,
    bulk: &[u8],
    caller: &mut Option<Caller>,
) -> Option<Message> {
    Some(match request {
        Request::Te(request) => {
            node.answer_te(request, bulk, caller).unwrap_or_else(|error| Some(refuse(error)))?
        }
        Request::Status => Message::answer(Ok(node.status())),
        Request::Add(entry) => Message::answer(node.add(entry)),
        Request::Delete(key) => Message::answer(node.delete(key)),
        Request::Entries => Message::answer(Ok(node.entries())),
        Request::Routes(sources) => routes(node, &sources),
        Request::CheckTargets(targets) => Message::answer(node.check_targets(&targets)),
        Request::Load { replace, dry_run } => {
            let routes = RouteSet::decode(bulk).map_err(Error::input);
            Message::answer(routes.and_then(|routes| node.load(&routes, replace, dry_run)))
        }
        Request::Get(addresses) => Message::answer(node.get(&addresses)),
        Request::Ports => Message::answer(Ok(node.ports())),
        Request::Counters => Message::answer(node.counters()),
        Request::Guide(guidance) => Message::answer(node.guide(guidance)),
        Request::Reload => Message::answer(node.reload()),
        Request::Bgp(request) => match &mut node.bgp {
            Some(bgp) => answer_bgp(&mut bgp.speaker, request),
            None => Message::answer(Err::<(), _>(Error::failed(
                "this node's configuration has no [bgp]",
            ))),
        },
        Request::Multicast => {
            let status = node.multicast.as_ref().map(|multicast| multicast.router.status());
            Message::answer(status.ok_or(Error::failed("this node's configuration has no [multicast_routing]; a lab has it with `--multicast`")))
        }
        Request::Register => {
            let gateways =
                node.register.as_ref().map(|register| register.gateways().collect::<Vec<_>>());
            Message::answer(gateways.ok_or(Error::failed("this node's configuration has no [apr]")))
        }
        Request::Remote(..) | Request::Stop | Request::Detach => Message::answer(Err::<(), _>(
            Error::input("only the node's own socket takes this request"),
        )),
    })
}

fn answer_bgp(speaker: &mut Speaker, request: BgpRequest) -> Message {
    const MOST_PATHS: usize = 100_000;
    let now = Instant::now();
    let as_peer_gateway = |is_one: bool| {
        Message::answer(
            is_one.then_some(()).ok_or(Error::failed("this node has no [bgp.satellite]")),
        )
    };
    match request {
        BgpRequest::Summary => Message::answer(Ok(speaker.summary(now))),
        BgpRequest::Paths { neighbor: Some((address, _)), .. } if !speaker.knows(address) => {
            Message::answer(Err::<(), _>(Error::input(format!("{address} is no neighbor"))))
        }
        BgpRequest::Paths { within, neighbor, most } => {
            Message::answer(Ok(speaker.paths(within, neighbor, MOST_PATHS.min(most as usize))))
        }
        BgpRequest::Explain(prefix) => Message::answer(
            speaker.explain(prefix).ok_or(Error::failed(format!("BGP has no path to {prefix}"))),
        ),
        BgpRequest::Clear { neighbor, soft } => {
            Message::answer(speaker.clear(neighbor, soft, now).map_err(Error::Input))
        }
        BgpRequest::Leave => as_peer_gateway(speaker.leave(now)),
        BgpRequest::Join => as_peer_gateway(speaker.join(now)),
    }
}

fn routes(node: &Node, sources: &[Source]) -> Message {
    let (mut parts, mut bulk) = (Vec::new(), Vec::new());
    for source in Source::ALL.into_iter().filter(|source| sources.contains(source)) {
        for selected in [true, false] {
            let start = bulk.len();
            node.routing.routes(source, Some(selected)).encode(&mut bulk);
            parts.push(RoutePart { source, selected, length: bulk.len() - start });
        }
    }
    Message { bulk, ..Message::answer(Ok(parts)) }
}

/// A DCN message: a number that pairs the answer with its request, then the control message.
fn wrap(number: u64, message: &Message) -> Vec<u8> {
    let mut body = number.to_be_bytes().to_vec();
    // A vector takes all.
    let _ = message.write(&mut body);
    body
}

fn unwrap(body: &[u8]) -> Option<(u64, Message)> {
    let (&number, mut rest) = body.split_first_chunk()?;
    Some((u64::from_be_bytes(number), Message::read(&mut rest).ok()?))
}

/// Answers another node's request.
pub fn serve_remote(node: &mut Node, request: &dcn::Message) {
    let Some((number, message)) = unwrap(&request.body) else { return };
    let caller = Caller::Node(request.from, number);
    let cause = match serde_json::from_slice(&message.json) {
        _ if !node.config.is_manageable => "the node has `remote_management` off".into(),
        Ok(request) => return serve(node, request, &message.bulk, caller),
        Err(error) => format!("the node does not know this request: {error}"),
    };
    caller.answer(refuse(Error::Failed(cause)), &mut node.links);
}

/// The requests that other nodes have yet to answer. There is at most one for each client.
#[derive(Default)]
pub struct Outstanding(BTreeMap<u64, (NodeId, Instant, Reply)>);

impl Outstanding {
    /// Sends a request to the node `to`.
    pub fn ask(
        &mut self,
        node: &mut Node,
        to: NodeId,
        (request, bulk): (Request, Vec<u8>),
        reply: Reply,
    ) {
        let (number, now) = (fastrand::u64(..), Instant::now());
        if to == node.config.spec.id {
            return serve(node, request, &bulk, Caller::Client(reply));
        }
        let body =
            wrap(number, &Message { json: serde_json::json!(request).to_string().into(), bulk });
        let sent: Result<()> = match &mut node.links.dcn {
            Some(dcn) => dcn.send(to, REQUEST, &body, now).map_err(Error::failed),
            None => Err(Error::failed("this node has no [dcn] key, so it cannot reach others")),
        };
        match sent {
            Ok(()) => drop(self.0.insert(number, (to, now + PATIENCE, reply))),
            error => drop(reply.send(Message::answer(error))),
        }
    }

    pub fn take_answer(&mut self, answer: &dcn::Message) {
        if let Some((number, message)) = unwrap(&answer.body)
            && let Some((.., reply)) = self.0.remove(&number)
        {
            reply.send(message);
        }
    }

    /// Gives up those that are overdue. Returns when the next will be.
    pub fn expire(&mut self, now: Instant) -> Option<Instant> {
        let overdue = self.0.iter().filter(|(_, (_, deadline, _))| *deadline <= now);
        for number in overdue.map(|(&number, _)| number).collect::<Vec<_>>() {
            let Some((to, _, reply)) = self.0.remove(&number) else { continue };
            let cause = format!(
                "node {to} does not answer over the DCN: it is down or cut off, or has another key. It may still carry out the request"
            );
            reply.send(Message::answer(Err::<(), _>(Error::Failed(cause))));
        }
        self.0.values().map(|&(_, deadline, _)| deadline).min()
    }
}
