//! Direction flags on a satellite with many ports.

use orbway_dataplane::PortKind;
use orbway_wire::{PortSet, SessionId, ip::Family};

use crate::{
    needs_root,
    rig::{
        node::{Effect::Sent, Node, in_every_mode, port},
        packet::*,
    },
};

#[test]
fn each_flag_but_the_incoming_gets_one_copy() {
    needs_root!();
    in_every_mode(|framing, xdp| {
        let mut node = Node::new(framing, xdp, &[(PortKind::Satellite, 1568); 17]);
        let frame = node.frame(MULTICAST, 5, Udp::to(group(Family::V4)));
        let mut random = fastrand::Rng::with_seed(1);
        let all: PortSet = (1..=17).map(port).collect();
        for flags in
            [all, PortSet(0b10)].into_iter().chain((0..10).map(|_| PortSet(random.u32(..) & all.0)))
        {
            node.dataplane.set_session(SessionId(5), Some(flags), false).unwrap();
            let outputs = flags.with(port(1), false).iter();
            let copies: Vec<_> =
                outputs.map(|out| Sent(out.number(), frame.with(HOP_LIMIT, &[19]))).collect();
            node.check("copies", 1, &frame, &copies);
        }
    });
}
