//! What a node tells about itself.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use orbway_dataplane::{Fate, Gap, HOST_INTERFACE, PackingCounts, PathKey, PortKind};
use orbway_link::aos;
use orbway_routes::Target;
use orbway_wire::{Label, Port, frame::Channel};

use crate::{
    Error, Node, Result,
    control::{
        Counters, DcnCounters, DestinationCounters, LabelCounters, Lookup, LookupAction,
        PathCounters, PortCounters, PortStatus, Sent, ServiceStatus, SessionCounters, SlowPath,
        Status,
    },
    edge::Edge,
    entry,
    routing::Source,
};

fn ip_service(counts: PackingCounts) -> ServiceStatus {
    let gap = |gap: &Gap| aos::Gap { offset: gap.offset, origin: gap.origin, frames: gap.frames };
    ServiceStatus {
        channel: Channel::IP.index() as u8,
        kind: aos::Kind::Ip,
        client: None,
        sent: Sent {
            frames_sent: counts.frames_sent,
            octets_sent: counts.octets_sent,
            refused: 0,
            undelivered: counts.undelivered,
        },
        received: aos::Received {
            frames_received: counts.frames_received,
            octets_received: counts.octets_received,
            frames_lost: counts.lost,
            frames_late: counts.late,
            bad_pointers: counts.bad_pointers,
            bad_lengths: counts.bad_lengths,
            gaps: counts.gaps,
            last_gaps: counts.last_gaps.iter().map(gap).collect(),
        },
    }
}

impl Node {
    /// Who it is.
    pub fn status(&self) -> Status {
        let spec = &self.config.spec;
        let counts = Source::ALL.map(|source| (source, self.routing.count(source)));
        Status {
            name: self.config.name.clone(),
            id: spec.id,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            gateway: spec.gateway,
            framing: spec.framing,
            frame_length: spec.frame_length,
            fecf: spec.fecf,
            packing: spec.packing,
            ip_mtu: spec.ip_mtu(),
            routes: counts.into_iter().filter(|&(_, count)| count > 0).collect(),
            fib_bytes: self.dataplane.fib_memory(),
            location: self
                .plan
                .place
                .as_ref()
                .map(|place| place.grid.moved(place.start, place.moves)),
            peers: self.config.peers.clone(),
        }
    }

    /// Its ports, but for the host's.
    pub fn ports(&self) -> Vec<PortStatus> {
        let router = self.te.as_ref().map(|te| &te.router);
        let neighbors =
            router.map(|router| router.ospf.summary(Instant::now()).neighbors).unwrap_or_default();
        let status = |(&port, section): (&Port, &crate::config::schema::PortSection)| {
            let wired = self.dataplane.ports().get(&port)?;
            let link = self.plan.links.get(&port);
            let usage = router.map(|router| router.lsr.usage(port)).unwrap_or_default();
            let left = router
                .and_then(|router| router.ospf.capacity(port))
                .map(|all| all - usage.reserved - usage.assigned);
            let far = router
                .and_then(|router| router.ospf.far_end(port))
                .map(|far| self.config.peers.name(far.node).to_string());
            let (state, reason) = match () {
                () if self.dataplane.is_up(port) && self.dataplane.silent().contains(port) => {
                    ("up", Some("one-way"))
                }
                () if router.is_some_and(|router| router.ospf.idle().contains(port)) => {
                    ("idle", None)
                }
                () if self.dataplane.is_up(port) => {
                    ("up", self.links.is_in_doubt(port, &self.dataplane).then_some("unconfirmed"))
                }
                () if section.planned == Some(true) && link.is_none() => ("idle", None),
                () if !wired.interface.running => ("down", Some("no carrier")),
                () if !self.dataplane.connected().contains(port) => ("down", Some("MTU too small")),
                () if self.links.deaf().contains(port) => ("down", Some("hears nothing")),
                () => ("down", Some("not heard")),
            };
            Some(PortStatus {
                port,
                neighbor: link
                    .map(|link| link.neighbor.clone())
                    .or(section.neighbor.clone())
                    .or(far),
                state: state.into(),
                reason: reason.map(String::from),
                available_mbps: left.map(f64::from).or(self
                    .plan
                    .rates
                    .get(&port)
                    .copied()
                    .unwrap_or(section.bandwidth_mbps)),
                reserved_mbps: usage.reserved.mbps(),
                assigned_mbps: usage.assigned.mbps(),
                ospf: neighbors.iter().find(|each| each.port == port).map(|each| each.state),
                kind: wired.kind,
                interface: wired.interface.name.clone(),
                xdp: wired.mode.to_string(),
                mac: wired.interface.mac,
                mtu: wired.interface.mtu,
            })
        };
        self.config.ports.iter().filter_map(status).collect()
    }

    /// The counters of its services. IP is among them where `packing` is on.
    fn services(&self) -> Option<SlowPath> {
        let mut report = self.edge.as_ref().map(Edge::report);
        if self.config.spec.gateway && self.config.spec.packing {
            let ip = ip_service(self.dataplane.packing_counts());
            report.get_or_insert_default().services.insert(0, ip);
        }
        report
    }

    /// Its counters.
    pub fn counters(&self) -> Result<Counters> {
        let dcn = self.links.dcn.as_ref();
        let dcn =
            dcn.map(|dcn| DcnCounters { protocol: dcn.counters, frames_made: self.links.carriers });
        let slow_path = self.services();
        let router = self.te.as_ref().map(|te| &te.router);
        let names: BTreeMap<_, _> =
            router.into_iter().flat_map(|router| router.tunnel_names()).collect();
        let ldp = router.map(|router| router.lsr.counters);
        let mut counters = Counters { dcn, slow_path, ldp, ..Counters::default() };
        let interfaces = self.dataplane.netlink().interfaces()?;
        let leased = self.dataplane.leased_paths();
        for (port, counts) in self.dataplane.port_counts()? {
            let wired = &self.dataplane.ports()[&port];
            let now = interfaces.iter().find(|now| now.index == wired.interface.index);
            for (reason, count) in &counts.dropped {
                *counters.drops.entry(reason.name().into()).or_default() += count;
            }
            let name =
                if wired.kind == PortKind::Host { HOST_INTERFACE } else { &wired.interface.name };
            counters.ports.push(PortCounters {
                port: port.number(),
                interface: name.into(),
                received: counts.received,
                sent: counts.sent,
                control_received: counts.control_received,
                control_sent: counts.control_sent,
                passed: counts.passed.iter().map(|(why, &n)| (why.name().into(), n)).collect(),
                dropped: counts.dropped.iter().map(|(why, &n)| (why.name().into(), n)).collect(),
                marked: counts.marked,
                driver_dropped: now.map_or(0, |interface| interface.tx_dropped),
            });
        }
        for (key, traffic) in self.dataplane.path_counts()? {
            let is_forced = self.config.spec.packing
                && !matches!(key, PathKey::InLabel(_) | PathKey::Session(_));
            let packed = is_forced || leased.contains(&key);
            let mut label = |label, operation: &str, port| {
                counters.labels.push(LabelCounters {
                    label,
                    operation: operation.into(),
                    port,
                    packed,
                    traffic,
                });
            };
            match key {
                PathKey::InLabel(Label::DELIVER) if traffic.packets == 0 => {}
                PathKey::InLabel(Label::DELIVER) => label(Label::DELIVER, "deliver", None),
                PathKey::InLabel(incoming) => label(incoming, "swap", None),
                PathKey::Push(pushed, port) => label(pushed, "push", Some(port)),
                PathKey::Datagram(node) => {
                    let node = self.config.peers.name(node);
                    counters.destinations.push(DestinationCounters { node, packed, traffic });
                }
                PathKey::Tunnel(id) => {
                    counters.paths.extend(names.get(&id).map(|&name| PathCounters {
                        name: name.into(),
                        packed,
                        traffic,
                    }))
                }
                PathKey::Session(session) => {
                    counters.sessions.push(SessionCounters { session, packed, traffic })
                }
            }
        }
        Ok(counters)
    }

    /// For each address, its route, and what the XDP program does with a test packet to it.
    pub fn get(&mut self, addresses: &[IpAddr]) -> Result<Vec<Lookup>> {
        entry::check_gateway(&self.config.spec).map_err(Error::Input)?;
        let fates = self.dataplane.probe(addresses)?;
        Ok(addresses.iter().zip(fates).map(|(&address, fate)| self.lookup(address, fate)).collect())
    }

    fn lookup(&self, address: IpAddr, fate: Fate) -> Lookup {
        let route = self.routing.lookup(address);
        let leg = if let Some((.., Target::Tunnel(id))) = route {
            self.dataplane.tunnel_leg(id)
        } else {
            None
        };
        let (via, port) = match route {
            Some((.., Target::Via { address, port })) => (Some(address), port),
            Some((.., Target::Label { port, .. } | Target::OnLink(port))) => (None, Some(port)),
            _ => (None, leg.map(|(_, port)| port)),
        };
        let found = |action| Lookup {
            address,
            prefix: route.map(|(prefix, ..)| prefix),
            to: None,
            source: route.map(|(_, source, _)| source),
            action,
            label: None,
            via,
            port,
            reason: None,
        };
        match fate {
            Fate::Datagram(node) => {
                let to = Some(self.config.peers.name(node).to_string());
                Lookup { to, ..found(LookupAction::Datagram) }
            }
            // The two copies of a protected path get their labels only as they leave.
            Fate::Label(label) => {
                Lookup { label: Some(leg.map_or(label, |leg| leg.0)), ..found(LookupAction::Label) }
            }
            Fate::Multicast => found(LookupAction::Multicast),
            Fate::Ground(_) => found(LookupAction::Ground),
            Fate::Passed(why) => {
                Lookup { reason: Some(why.name().into()), ..found(LookupAction::Kernel) }
            }
            Fate::Dropped(why) => {
                Lookup { reason: Some(why.name().into()), ..found(LookupAction::Drop) }
            }
        }
    }
}
