//! One node's real programs, with the test at the other end of every link.

use std::collections::{BTreeMap, BTreeSet};

use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use orbway_dataplane::{Dataplane, Framing, NodeSpec, PortKind, PortSpec, XdpChoice};
use orbway_kernel::{Namespace, Netlink, Offload, PacketSocket, VethEnd, sysctl};
use orbway_wire::{DropReason, Mac, NodeId, PassReason, Port};

use super::{WAIT_TIMEOUT, eventually, packet::*};

pub const ID: u16 = 7;

pub fn port(number: u8) -> Port {
    Port::from_bits(number)
}

/// Something that a packet makes happen.
#[derive(Clone, Debug)]
pub enum Effect {
    /// These bytes leave by the port. In a frame, the rig fills in what belongs to the link.
    Sent(u8, Bytes),
    /// The kernel gets the packet on the port that it came by, untouched.
    Passed(PassReason),
    /// The port counts a packet as the kernel's, which gets it by the host interface.
    Delivered(PassReason),
    Dropped(DropReason),
    /// It is dropped at the port that it was to leave by: a copy, or what a queue refuses.
    CopyDropped(u8, DropReason),
}

struct Link {
    /// The other end.
    peer: PacketSocket,
    /// The kernel's side of the port.
    stack: PacketSocket,
    frame_counts: BTreeMap<u8, u32>,
}

pub struct Node {
    pub dataplane: Dataplane,
    pub framing: Framing,
    /// The names of the reasons that were expected and seen, as `passed local`.
    pub reasons_seen: BTreeSet<String>,
    links: BTreeMap<u8, Link>,
    /// By port and counter.
    expected: BTreeMap<(u8, String), u64>,
}

impl Node {
    /// A node with `ports` of these kinds and MTUs, numbered from 1. Port N is the interface `pN`,
    /// and its other end is `peerN`. The calling thread moves to its namespace.
    pub fn new(framing: Framing, xdp: XdpChoice, ports: &[(PortKind, u32)]) -> Self {
        Self::with(framing, xdp, ports, |spec| spec)
    }

    /// The same, made from the spec that `change` returns.
    pub fn with(
        framing: Framing,
        xdp: XdpChoice,
        ports: &[(PortKind, u32)],
        change: impl FnOnce(NodeSpec) -> NodeSpec,
    ) -> Self {
        Namespace::create().unwrap().join().unwrap();
        let build = || {
            let netlink = Netlink::open()?;
            // The kernel must add no packets of its own.
            sysctl::set("ipv6/conf/default/disable_ipv6", "1")?;
            let mut specs = Vec::new();
            for (number, &(kind, mtu)) in (1..).zip(ports) {
                let name = format!("p{number}");
                let peer = format!("peer{number}");
                let mac = Some(Mac([2, 0, 0, 0, 0, number]));
                netlink.add_veth(
                    VethEnd { mac, ..VethEnd::new(&name, mtu) },
                    VethEnd::new(&peer, mtu),
                )?;
                for name in [&name, &peer] {
                    netlink.set_up(netlink.interface(name)?.index, true)?;
                }
                Offload::Gro.set(&peer, true)?;
                specs.push(PortSpec { xdp, ..PortSpec::new(port(number), kind, name) });
            }
            let mut dataplane = Dataplane::prepare(change(NodeSpec {
                framing,
                ..NodeSpec::new(NodeId(ID), specs)
            }))?;
            sysctl::set("ipv6/conf/all/disable_ipv6", "1")?;
            dataplane.activate()?;
            let mut links = BTreeMap::new();
            for (port, wired) in dataplane.ports() {
                let peer =
                    if *port == Port::HOST { "orbway0".into() } else { format!("peer{port}") };
                let link = Link {
                    peer: PacketSocket::listener(netlink.interface(&peer)?.index)?,
                    stack: PacketSocket::listener(wired.interface.index)?,
                    frame_counts: BTreeMap::new(),
                };
                setsockopt(&link.peer, RcvBufForce, &(16 << 20)).unwrap();
                links.insert(port.number(), link);
            }
            orbway_dataplane::Result::Ok((dataplane, links))
        };
        let (dataplane, links) = build().unwrap();
        let (reasons_seen, expected) = Default::default();
        let mut node = Self { dataplane, framing, reasons_seen, links, expected };
        for number in 1..=ports.len() as u8 {
            node.await_state(number, true);
        }
        node
    }

    fn await_state(&mut self, number: u8, up: bool) {
        eventually("the port's state", &up, || {
            self.dataplane.refresh_ports(&self.dataplane.netlink().interfaces().unwrap());
            self.dataplane.is_up(port(number))
        });
    }

    pub fn pull_cable(&mut self, number: u8) {
        let netlink = self.dataplane.netlink();
        netlink.set_up(netlink.interface(&format!("peer{number}")).unwrap().index, false).unwrap();
        self.await_state(number, false);
    }

    pub fn mac(&self, number: u8) -> [u8; 6] {
        self.dataplane.ports()[&port(number)].interface.mac.unwrap().0
    }

    /// Sends `packets` into a port, one straight after the other.
    pub fn send_all(&self, number: u8, packets: &[Bytes]) {
        assert_eq!(self.links[&number].peer.send_all(packets).unwrap(), packets.len());
    }

    /// The next packet that leaves by a port.
    #[track_caller]
    pub fn receive(&self, number: u8) -> Bytes {
        let packet = self.links[&number].peer.receive(WAIT_TIMEOUT).unwrap();
        packet.unwrap_or_else(|| panic!("nothing left by port {number}: {:?}", self.counters()))
    }

    /// `packet` as a neighbour sends it to a port.
    pub fn arriving(&self, number: u8, packet: Udp) -> Bytes {
        packet.on_ethernet(self.mac(number), [2, 0, 0, 0, 9, 9])
    }

    /// `packet` leaves by a port for `mac`.
    pub fn leaving(&self, number: u8, mac: [u8; 6], packet: Udp) -> Effect {
        Effect::Sent(number, packet.on_ethernet(mac, self.mac(number)))
    }

    pub fn frame(&self, kind: u8, selector: u16, packet: Udp) -> Bytes {
        frame(self.framing, kind, selector, &packet.data_field())
    }

    /// The frame that this node should make of `packet`.
    pub fn own_frame(&self, kind: u8, selector: u16, packet: Udp) -> Bytes {
        let frame = self.frame(kind, selector, packet).with(CLASS, &[packet.dscp >> 3 << 5]);
        frame.with(HOP_LIMIT, &[128]).with(ORIGIN, &ID.to_be_bytes())
    }

    fn counters(&self) -> BTreeMap<(u8, String), u64> {
        let mut all = BTreeMap::new();
        for (port, counts) in self.dataplane.port_counts().unwrap() {
            let traffic = [("received", counts.received), ("sent", counts.sent)];
            let traffic = traffic.map(|(name, traffic)| (name.into(), traffic.packets));
            let passed =
                counts.passed.iter().map(|(why, &n)| (format!("passed {}", why.name()), n));
            let dropped =
                counts.dropped.iter().map(|(why, &n)| (format!("dropped {}", why.name()), n));
            let counters = traffic.into_iter().chain(passed).chain(dropped);
            all.extend(
                counters.filter(|&(_, n)| n > 0).map(|(name, n)| ((port.number(), name), n)),
            );
        }
        all
    }

    /// Sends `packet` into a port. Exactly `effects` must follow. Returns what left the node.
    #[track_caller]
    pub fn check(
        &mut self,
        name: &str,
        number: u8,
        packet: &[u8],
        effects: &[Effect],
    ) -> Vec<Bytes> {
        self.links[&number].peer.send(packet).unwrap();
        self.await_effects(name, number, packet, effects)
    }

    /// The second half of [`Self::check`].
    #[track_caller]
    pub fn await_effects(
        &mut self,
        name: &str,
        input: u8,
        packet: &[u8],
        effects: &[Effect],
    ) -> Vec<Bytes> {
        let counters = effects.iter().map(|effect| match *effect {
            Effect::Sent(port, _) => (port, "sent".into()),
            Effect::Passed(why) | Effect::Delivered(why) => {
                (input, format!("passed {}", why.name()))
            }
            Effect::Dropped(why) => (input, format!("dropped {}", why.name())),
            Effect::CopyDropped(port, why) => (port, format!("dropped {}", why.name())),
        });
        for counter in counters.chain([(input, "received".into())]) {
            self.reasons_seen.insert(counter.1.clone());
            *self.expected.entry(counter).or_default() += 1;
        }
        eventually(name, &Vec::new(), || {
            let counted = self.counters();
            let keys: BTreeSet<_> = counted.keys().chain(self.expected.keys()).collect();
            let compared =
                keys.into_iter().map(|key| (key, counted.get(key), self.expected.get(key)));
            let wrong = compared.filter(|(_, counted, expected)| counted != expected);
            wrong.map(|(key, is, ought)| format!("{key:?} is {is:?}, not {ought:?}")).collect()
        });

        let mut sent = Vec::new();
        for effect in effects {
            if let Effect::Sent(port, bytes) = effect {
                let seen = self.links[port].peer.receive(WAIT_TIMEOUT).unwrap().unwrap_or_default();
                assert_eq!(seen, self.on_the_link(*port, bytes, &seen), "{name}: port {port}");
                sent.push(seen);
            } else if let Effect::Passed(_) = effect {
                let seen = self.links[&input].stack.receive(WAIT_TIMEOUT).unwrap();
                assert_eq!(seen.as_deref(), Some(packet), "{name}: the kernel's packet");
            }
        }
        sent
    }

    /// A frame with its link's fields, and with the flow and sequence of `seen` if it is ours.
    fn on_the_link(&mut self, number: u8, bytes: &[u8], seen: &[u8]) -> Bytes {
        if bytes[ETHER_TYPE..AOS] != SATELLITE_TYPE {
            return bytes.into();
        }
        let mac = self.mac(number);
        let channel = bytes[AOS + 1] & 0x3F;
        let count = self.links.get_mut(&number).unwrap().frame_counts.entry(channel).or_default();
        let id = 0x4000 | ID << 6 | u16::from(channel);
        let primary = [&id.to_be_bytes()[..], &(*count << 8).to_be_bytes()].concat();
        *count += 1;
        let bytes = bytes.with(6, &mac).with(AOS, &primary).with(OAM, &[0; 8]);
        match seen.get(FLOW..OAM) {
            Some(flow) if bytes.number(ORIGIN) == ID => bytes.with(FLOW, flow),
            _ => bytes,
        }
    }
}

/// Runs `test` in both framings and both XDP modes.
pub fn in_every_mode(mut test: impl FnMut(Framing, XdpChoice)) {
    for framing in [Framing::Fixed, Framing::Short] {
        for xdp in [XdpChoice::Native, XdpChoice::Generic] {
            println!("{framing:?} framing, {xdp:?} XDP");
            test(framing, xdp);
        }
    }
}
