//! Plain sockets in a group, across a tree that was set by hand.

use crate::{
    needs_root,
    rig::{
        group::{member, sender},
        lab::Lab,
        node::in_every_mode,
        packet::{FAMILIES, group, host},
        stream::receive,
    },
};

const TREE: &str = r#"
    node = [
        { name = "source", role = "host" }, { name = "gw-a", role = "gateway" },
        { name = "sat", role = "satellite", multicast = [{ session = 1, ports = [2, 3] }, { session = 2, ports = [2, 3] }] },
        { name = "gw-b", role = "gateway" }, { name = "host-b", role = "host" },
        { name = "gw-c", role = "gateway" }, { name = "host-c", role = "host" },
    ]
    link = [
        { a = "source", b = "gw-a" }, { a = "gw-a", b = "sat" }, { a = "sat", b = "gw-b" },
        { a = "sat", b = "gw-c" }, { a = "gw-b", b = "host-b" }, { a = "gw-c", b = "host-c" },
    ]"#;

#[test]
fn every_member_gets_each_datagram_once_and_each_link_carries_it_once() {
    needs_root!();
    in_every_mode(|framing, xdp| {
        deliver(&format!("--framing {framing:?} --xdp {xdp:?}").to_lowercase())
    });
    deliver("--fecf");
    deliver("--fecf --frame-length 1500");
}

fn deliver(flags: &str) {
    const COUNT: u64 = 50;
    let lab = Lab::from_scenario(TREE, flags);
    for (session, family) in (1..).zip(FAMILIES) {
        let group = group(family);
        let source = host(family, 1, 2);
        lab.node(
            "gw-a",
            &format!("multicast add {session} --ports 2 --group {group} --source {source}"),
        )
        .ok();
        lab.node("gw-b", &format!("multicast add {session} --local")).ok();
        lab.node("gw-c", &format!("multicast add {session} --ports 2")).ok();
        let members = [("host-b", "eth0"), ("gw-b", "orbway0"), ("host-c", "eth0")];
        let members = members.map(|(node, interface)| member(&lab, (node, interface), group, None));

        let sender = sender(&lab, "source", source);
        for number in 0..COUNT {
            let payload = [&number.to_be_bytes()[..], &vec![0; number as usize * 28]].concat();
            sender.send_to(&payload, (group, members[0].local_addr().unwrap().port())).unwrap();
            assert_eq!(members.each_ref().map(receive), [number; 3]);
        }
    }
    assert_eq!([lab.sent("gw-a", 2), lab.sent("sat", 2), lab.sent("sat", 3)], [2 * COUNT; 3]);
    assert_eq!(lab.counters("sat")["sessions"][0]["packets"], COUNT);
}
