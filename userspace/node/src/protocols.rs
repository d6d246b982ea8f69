//! Gives each protocol its messages and its turn.

use std::{
    task::{Context, Poll},
    time::Instant,
};

use orbway_link::{dcn::Dcn, earliest};
use orbway_te::{LDP, OSPF, PLAN};

use crate::{
    Node,
    links::{ANSWER, HANDOVER, MULTICAST, PEER_GATEWAY, REGISTER, REQUEST},
    requests::{self, Outstanding},
};

/// Hands out the messages that have arrived, and does what is due. Returns when more will be.
pub fn run(node: &mut Node, outstanding: &mut Outstanding) -> Option<Instant> {
    let now = Instant::now();
    while let Some(message) = node.links.dcn.as_mut().and_then(Dcn::next_message) {
        let (from, body) = (message.from, &message.body[..]);
        match message.service {
            REQUEST => requests::serve_remote(node, &message),
            ANSWER => outstanding.take_answer(&message),
            HANDOVER => {
                serde_json::from_slice(body).into_iter().for_each(|parcel| node.take_parcel(parcel))
            }
            REGISTER => {
                node.register.iter_mut().for_each(|register| register.handle_input(from, body, now))
            }
            PEER_GATEWAY => {
                node.bgp.iter_mut().for_each(|bgp| bgp.speaker.handle_register(from, body, now))
            }
            OSPF | PLAN | LDP => node.te.iter_mut().for_each(|te| te.router.receive(&message, now)),
            MULTICAST => node.take_multicast_message(&message),
            _ => {}
        }
    }
    node.links.check(&mut node.dataplane, now);
    let te = node.run_te(now);
    let multicast = node.run_multicast();
    let Node { bgp, register, routing, dataplane, links, .. } = node;
    let bgp = bgp.as_mut().and_then(|bgp| bgp.run(routing, dataplane, links, now));
    let register = register.as_mut().and_then(|register| {
        register.handle_timeout(now);
        while let Some((to, is_for_register, bytes)) = register.poll_transmit(now) {
            links.send(to, if is_for_register { REGISTER } else { PEER_GATEWAY }, &bytes, now);
        }
        register.poll_timeout()
    });
    // A node may have sent itself something.
    let own = links.dcn.as_ref().is_some_and(Dcn::has_message).then_some(now);
    earliest([
        te,
        multicast,
        bgp,
        register,
        own,
        links.run(dataplane, Instant::now()),
        outstanding.expire(now),
    ])
}

/// Ready when the protocols' sockets have moved something.
pub fn poll(node: &mut Node, context: &mut Context<'_>) -> Poll<()> {
    let polls = [
        node.bgp.as_mut().map(|bgp| bgp.poll(context, &node.routing, &node.dataplane)),
        node.te.as_mut().map(|te| te.poll(context)),
        Some(node.poll_listeners(context)),
    ];
    polls.into_iter().flatten().find(Poll::is_ready).unwrap_or(Poll::Pending)
}
