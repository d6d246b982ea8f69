//! OSPF, CR-LDP and link plans, as they reach the middle one of three routers that have a path.

use std::time::Duration;

use orbway_link::{
    dcn::{Message, Service},
    units::{Endpoint, Rate},
};
use orbway_ospf::{
    Authentication,
    config::Config,
    lsa::Lsa,
    packet::{Body, Packet},
    plan::{Contact, Plan},
};
use orbway_te::{Constraints, Definition, simulation::Network};
use orbway_wire::{NodeId, Port};

use crate::Target;

fn end(node: u16, port: u8) -> Endpoint {
    Endpoint { node: NodeId(node), port: Port::from_bits(port) }
}

fn network() -> Network {
    let links = [[end(1, 1), end(2, 1)], [end(2, 2), end(3, 1)]];
    let mut network = Network::new(links.concat(), &Config::default(), Some(Rate(9000)), 1);
    for link in links {
        network.connect(link, Duration::from_millis(1));
    }
    network.run(Duration::from_secs(2));
    let constraints = Constraints { rates: [Rate(1000); 2], ..Constraints::to(NodeId(3)) };
    let path = Definition {
        name: "p".into(),
        serial: 0,
        fecs: [vec!["10.0.0.0/8".parse().unwrap()], Vec::new()],
        constraints,
    };
    network.with(NodeId(1), |router, now| router.add(path, now).unwrap());
    network.run(Duration::from_secs(1));
    network
}

/// Gives router 2 a message from router 1, and has every router work with what comes of that.
fn deliver(service: Service, body: Vec<u8>) {
    let mut network = network();
    network.with(NodeId(2), |router, now| {
        router.receive(&Message { from: NodeId(1), port: end(2, 1).port, service, body }, now)
    });
    for _ in 0..2 {
        network.run(Duration::from_millis(600));
        for node in (1..=3).map(NodeId) {
            network.with(node, |router, now| {
                let topology = router.topology(now);
                drop((
                    router.ospf.routes(&topology),
                    router.ospf.advertisements(now),
                    topology.management(node),
                ));
                drop(router.paths(&Constraints::to(NodeId(node.0 % 3 + 1)), now));
            });
        }
    }
}

fn recorded(is_ldp: bool) -> Vec<Vec<u8>> {
    let messages = network().with(NodeId(1), |router, _| router.recorder.messages()).unwrap();
    messages.into_iter().filter(|each| each.is_ldp == is_ldp).map(|each| each.bytes).collect()
}

/// An OSPF packet.
pub const OSPF: Target = Target {
    name: "ospf",
    try_input: |input| {
        for key in [Authentication::None, Authentication::Md5(1, [0; 16])] {
            let _ = key.check(input);
        }
        let Ok(mut packet) = Packet::read(input) else { return false };
        if let Body::Update(lsas) = &mut packet.body {
            for lsa in lsas {
                let age = lsa.header.age;
                *lsa = Lsa::new(lsa.header.key, lsa.header.sequence, &lsa.body);
                lsa.header.age = age;
            }
        }
        let serial: &[u8] = if matches!(packet.body, Body::Hello(_)) { &[0; 8] } else { &[] };
        deliver(
            orbway_te::OSPF,
            [&[1, 0], &packet.write(&Authentication::None, 0)[..], serial].concat(),
        );
        true
    },
    seeds: || recorded(false),
};

/// An LDP PDU.
pub const LDP: Target = Target {
    name: "ldp",
    try_input: |input| {
        let is_sound = orbway_ldp::wire::Pdu::read(&mut &*input).is_ok();
        if is_sound {
            deliver(orbway_te::LDP, input.into());
        }
        is_sound
    },
    seeds: || recorded(true),
};

/// A link plan on the wire.
pub const PLAN: Target = Target {
    name: "plan",
    try_input: |input| {
        let Ok(plan) = Plan::decode(input) else { return false };
        assert_eq!(Plan::decode(&plan.encode()).as_ref(), Ok(&plan));
        deliver(orbway_te::PLAN, input.into());
        true
    },
    seeds: || {
        let start = Network::START;
        let delay = Duration::from_millis(1);
        let contact = Contact {
            from: end(1, 1),
            to: end(2, 1),
            start,
            end: Some(start.after(4000 * delay)),
            rate: None,
            delay,
            is_one_way: false,
        };
        let mut plan = Plan::new(0, start, None, vec![contact]).unwrap();
        plan.serial = 1;
        vec![plan.encode()]
    },
};
