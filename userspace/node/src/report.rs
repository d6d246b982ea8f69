//! What a node tells about itself.

use std::collections::BTreeMap;

use orbway_dataplane::{Gap, HOST_INTERFACE, PackingCounts, PathKey, PortKind};
use orbway_link::aos;
use orbway_wire::{Label, Port, TunnelId, frame::Channel};

use crate::{
    config::schema::PortSection,
    control::{
        Counters, DestinationCounters, LabelCounters, PathCounters, PortCounters, PortStatus, Sent,
        ServiceStatus, SessionCounters, Status,
    },
    error::Result,
    plan::Place,
    protocol::{Context, Protocol, Report},
    source::Source,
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

pub fn status(cx: &Context) -> Status {
    let spec = &cx.config.spec;
    let counts = Source::ALL.map(|source| (source, cx.tables.routes.view.count(source)));
    Status {
        name: cx.config.name.clone(),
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
        fib_bytes: cx.dataplane.fib_memory(),
        location: cx.ports.place.as_ref().map(Place::location),
        peers: cx.config.peers.clone(),
    }
}

/// The ports, but for the host's.
pub fn ports(cx: &Context, protocols: &[Box<dyn Protocol>]) -> Vec<PortStatus> {
    let mut statuses: Vec<PortStatus> = cx
        .config
        .ports
        .iter()
        .filter_map(|(&port, section)| port_status(port, section, cx))
        .collect();
    for protocol in protocols {
        protocol.report(&mut Report::Ports(&mut statuses), cx);
    }
    statuses
}

fn port_status(port: Port, section: &PortSection, cx: &Context) -> Option<PortStatus> {
    let wired = cx.dataplane.ports().get(&port)?;
    let (state, reason) = cx.ports.state(&cx.dataplane, port);
    Some(PortStatus {
        port,
        neighbor: cx
            .ports
            .link(port)
            .map(|link| &link.neighbor)
            .or(section.neighbor.as_ref())
            .cloned(),
        state: state.name().into(),
        reason: reason.map(|reason| reason.words().into()),
        available_mbps: cx.ports.rate(port),
        reserved_mbps: 0.0,
        assigned_mbps: 0.0,
        ospf: None,
        kind: wired.kind,
        interface: wired.interface.name.clone(),
        xdp: wired.mode.to_string(),
        mac: wired.interface.mac,
        mtu: wired.interface.mtu,
    })
}

pub fn counters(cx: &Context, protocols: &[Box<dyn Protocol>]) -> Result<Counters> {
    let mut counters = Counters { dcn: cx.dcn.counters(), ..Counters::default() };
    let mut tunnel_names = BTreeMap::new();
    for protocol in protocols {
        protocol.report(
            &mut Report::Counters { counters: &mut counters, tunnel_names: &mut tunnel_names },
            cx,
        );
    }
    // IP is among the services where `packing` is on.
    if cx.config.spec.gateway && cx.config.spec.packing {
        counters
            .slow_path
            .get_or_insert_default()
            .services
            .insert(0, ip_service(cx.dataplane.packing_counts()));
    }
    count_ports(&mut counters, cx)?;
    count_paths(&mut counters, &tunnel_names, cx)?;
    Ok(counters)
}

fn count_ports(counters: &mut Counters, cx: &Context) -> Result<()> {
    let interfaces = cx.dataplane.netlink().interfaces()?;
    for (port, counts) in cx.dataplane.port_counts()? {
        let wired = &cx.dataplane.ports()[&port];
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
    Ok(())
}

fn count_paths(
    counters: &mut Counters,
    tunnel_names: &BTreeMap<TunnelId, String>,
    cx: &Context,
) -> Result<()> {
    let leased = cx.dataplane.leased_paths();
    for (key, traffic) in cx.dataplane.path_counts()? {
        let is_forced =
            cx.config.spec.packing && !matches!(key, PathKey::InLabel(_) | PathKey::Session(_));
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
                let node = cx.config.peers.name(node);
                counters.destinations.push(DestinationCounters { node, packed, traffic });
            }
            PathKey::Tunnel(id) => {
                if let Some(name) = tunnel_names.get(&id) {
                    counters.paths.push(PathCounters { name: name.clone(), packed, traffic });
                }
            }
            PathKey::Session(session) => {
                counters.sessions.push(SessionCounters { session, packed, traffic })
            }
        }
    }
    Ok(())
}
