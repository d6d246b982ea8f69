//! Remote management: control requests that go to other nodes over the DCN, and come from them.
//!
//! A message is a 64-bit big-endian number that pairs the answer with its request, then the control
//! socket's [`Message`].

use std::{
    collections::BTreeMap,
    pin::Pin,
    task::{self, Poll},
    time::{Duration, Instant},
};

use orbway_link::dcn::{Refusal, ServiceKind};
use orbway_wire::NodeId;
use tokio::sync::oneshot;
use tracing::warn;

use crate::{
    control::{Answer, Call, Message, Reply, Request},
    error::{Error, Result},
    protocol::{Context, Event, Protocol},
};

/// How long another node may take to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(25);
/// So many requests of other nodes are worked on at a time.
const MAX_INCOMING: usize = 256;

/// A request that another node has yet to answer.
struct Outgoing {
    to: NodeId,
    deadline: Instant,
    reply: Reply<()>,
}

/// Another node's request that this one has yet to answer.
struct Incoming {
    from: NodeId,
    number: u64,
    answer: oneshot::Receiver<Answer>,
}

#[derive(Default)]
pub struct Management {
    /// By number. There is at most one for each client.
    outgoing: BTreeMap<u64, Outgoing>,
    incoming: Vec<Incoming>,
}

impl Protocol for Management {
    fn start(_: &mut Context) -> Result<Option<Self>> {
        Ok(Some(Self::default()))
    }

    fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        let Event::Message(kind @ (ServiceKind::Request | ServiceKind::Answer), message) = event
        else {
            return;
        };
        let from = message.from;
        let Some((number, message)) = decode(&message.body) else {
            return warn!(%from, "unreadable management message");
        };
        if *kind == ServiceKind::Request {
            if let Err(error) = self.accept(from, number, message, cx) {
                send_answer(from, number, &Message::refusal(error), cx);
            }
        } else if let Some(outgoing) = self.outgoing.remove(&number) {
            drop(outgoing.reply.relay(message));
        }
    }

    fn handle_request(&mut self, call: Call, cx: &mut Context) -> Option<Call> {
        let Call::Remote { to, request, bulk, reply } = call else { return Some(call) };
        if to == cx.config.spec.id {
            match check_is_remote(&request) {
                Ok(()) => cx.calls.push_back(Call::new(*request, bulk, reply)),
                Err(error) => reply.refuse(error),
            }
            return None;
        }
        let number = fastrand::u64(..);
        match send_request(to, number, &request, bulk, cx) {
            Ok(()) => drop(
                self.outgoing
                    .insert(number, Outgoing { to, deadline: cx.now + ANSWER_TIMEOUT, reply }),
            ),
            Err(error) => reply.refuse(error),
        }
        None
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        for (number, outgoing) in std::mem::take(&mut self.outgoing) {
            if cx.now < outgoing.deadline {
                self.outgoing.insert(number, outgoing);
                continue;
            }
            outgoing.reply.refuse(Error::failed(format!(
                "node {} does not answer over the DCN: it is down or cut off, or has another key. It may still carry out the request",
                outgoing.to
            )));
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.outgoing.values().map(|outgoing| outgoing.deadline).min()
    }

    fn poll_io(&mut self, waker: &mut task::Context<'_>, cx: &mut Context) -> Poll<()> {
        let mut progress = Poll::Pending;
        self.incoming.retain_mut(|incoming| {
            let Poll::Ready(answer) = Pin::new(&mut incoming.answer).poll(waker) else {
                return true;
            };
            if let Ok(answer) = answer {
                send_answer(incoming.from, incoming.number, &answer.message, cx);
            }
            progress = Poll::Ready(());
            false
        });
        progress
    }
}

impl Management {
    fn accept(
        &mut self,
        from: NodeId,
        number: u64,
        message: Message,
        cx: &mut Context,
    ) -> Result<()> {
        if !cx.config.is_manageable {
            return Err(Error::failed("the node has `remote_management` off"));
        }
        if self.incoming.len() >= MAX_INCOMING {
            return Err(Error::failed("the node is busy with too many requests"));
        }
        let request: Request = serde_json::from_slice(&message.json).map_err(|error| {
            Error::failed(format!("the node does not know this request: {error}"))
        })?;
        check_is_remote(&request)?;
        let (reply, answer) = Reply::channel();
        self.incoming.push(Incoming { from, number, answer });
        cx.calls.push_back(Call::new(request, message.bulk, reply));
        Ok(())
    }
}

fn check_is_remote(request: &Request) -> Result<()> {
    if request.is_local_only() { Err(Error::input(request.unserved())) } else { Ok(()) }
}

fn send_request(
    to: NodeId,
    number: u64,
    request: &Request,
    bulk: Vec<u8>,
    cx: &mut Context,
) -> Result<()> {
    let Some(dcn) = &mut cx.dcn.protocol else {
        return Err(Error::failed("this node has no [dcn] key, so it cannot reach others"));
    };
    let json = serde_json::to_vec(request).map_err(Error::failed)?;
    dcn.send(to, ServiceKind::Request.service(), &encode(number, &Message { json, bulk }), cx.now)
        .map_err(Error::failed)
}

/// If there is no room for it, the asking node gives up in time.
fn send_answer(to: NodeId, number: u64, answer: &Message, cx: &mut Context) {
    let Some(dcn) = &mut cx.dcn.protocol else { return };
    let mut send = |answer: &Message| {
        dcn.send(to, ServiceKind::Answer.service(), &encode(number, answer), cx.now)
    };
    if let Err(refusal @ Refusal::TooLong) = send(answer) {
        let _ = send(&Message::refusal(Error::failed(refusal)));
    }
}

fn encode(number: u64, message: &Message) -> Vec<u8> {
    let mut body = number.to_be_bytes().to_vec();
    // Writing to a vector cannot fail.
    let _ = message.write(&mut body);
    body
}

fn decode(body: &[u8]) -> Option<(u64, Message)> {
    let (&number, mut rest) = body.split_first_chunk()?;
    Some((u64::from_be_bytes(number), Message::read(&mut rest).ok()?))
}
