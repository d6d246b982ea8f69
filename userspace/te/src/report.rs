//! What a node tells of its paths.

#![allow(missing_docs, reason = "the manual describes every field")]

use std::time::Instant;

use orbway_ldp::{Hop, Lsp, Protection, Role};
use orbway_link::units::Rate;
use orbway_ospf::cspf::Path;
use orbway_routes::{NodeRef, Peers, Prefix};
use orbway_wire::{Label, Port, TunnelId};
use serde::{Deserialize, Serialize};

use crate::{
    Router,
    ends::Session,
    head::{Head, Phase},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub node: NodeRef,
    pub out_port: Port,
    pub next: NodeRef,
    pub in_port: Port,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steps {
    pub forward: Vec<Step>,
    pub reverse: Vec<Step>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Found {
    #[serde(flatten)]
    pub steps: Steps,
    pub delay_ms: f64,
    pub reverse_delay_ms: f64,
    /// How long its links will last, if any has a planned end.
    pub lifetime_s: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteStatus {
    pub role: Role,
    pub up: bool,
    pub active: bool,
    pub label: Option<Label>,
    #[serde(flatten)]
    pub steps: Steps,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Up,
    /// It carries traffic, but lacks a route.
    Degraded,
    Down,
    Closing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathStatus {
    pub name: String,
    pub from: NodeRef,
    pub to: NodeRef,
    pub state: State,
    pub protection: Protection,
    pub bandwidth_mbps: Rate,
    pub reverse_bandwidth_mbps: Rate,
    pub fecs: Vec<Prefix>,
    pub reverse_fecs: Vec<Prefix>,
    pub tunnel: Option<TunnelId>,
    pub routes: Vec<RouteStatus>,
    pub reroutes: u64,
    pub last_error: Option<String>,
}

/// One direction of a route, at a node that it touches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Segment {
    pub name: String,
    pub head: NodeRef,
    pub ingress: NodeRef,
    pub role: Role,
    pub up: bool,
    pub bandwidth_mbps: Rate,
    pub in_port: Option<Port>,
    pub in_label: Option<Label>,
    pub out_port: Option<Port>,
    pub out_label: Option<Label>,
}

pub fn steps(hops: impl IntoIterator<Item = Hop>, peers: &Peers) -> Vec<Step> {
    let step = |[near, far]: Hop| Step {
        node: peers.name(near.node),
        out_port: near.port,
        next: peers.name(far.node),
        in_port: far.port,
    };
    hops.into_iter().map(step).collect()
}

impl Router {
    pub fn describe(&self, path: &Path, peers: &Peers, now: Instant) -> Found {
        let [forward, reverse] = path
            .each_ref()
            .map(|links| steps(links.iter().map(|link| [link.from, link.to]), peers));
        let [delay_ms, reverse_delay_ms] = path.each_ref().map(|links| {
            links.iter().map(|link| link.delay.as_micros()).sum::<u128>() as f64 / 1000.0
        });
        let end = path.iter().flatten().filter_map(|link| link.ends).min();
        let lifetime_s = end.map(|end| end.since(self.ospf.clock().time(now)).as_secs_f64());
        Found { steps: Steps { forward, reverse }, delay_ms, reverse_delay_ms, lifetime_s }
    }

    fn route_statuses(&self, session: &Session, peers: &Peers) -> Vec<RouteStatus> {
        let status = |(generation, route): (&u64, &crate::ends::Route)| {
            let lsp = self.lsr.lsps().get(&route.outgoing?)?;
            let [forward, reverse] = [&lsp.spec, lsp.spec.reverse.as_ref()?]
                .map(|spec| steps(spec.route.iter().copied(), peers));
            Some(RouteStatus {
                role: route.role,
                up: route.usable(&self.lsr).is_some(),
                active: session.active.contains(generation),
                label: lsp.next_label,
                steps: Steps { forward, reverse },
            })
        };
        session.routes.iter().filter_map(status).collect()
    }

    fn status(&self, head: &Head, peers: &Peers, now: Instant) -> PathStatus {
        let definition = &head.definition;
        let constraints = &head.definition.constraints;
        let session = self.ends.sessions.get(&(self.lsr.node(), definition.serial));
        let routes = session.map(|session| self.route_statuses(session, peers)).unwrap_or_default();
        let has = |&role: &Role| routes.iter().any(|route| route.up && route.role == role);
        PathStatus {
            name: definition.name.clone(),
            from: peers.name(self.lsr.node()),
            to: peers.name(constraints.to),
            state: match head.phase {
                Phase::Closing(..) => State::Closing,
                _ if !routes.iter().any(|route| route.active) => State::Down,
                _ if head.roles().iter().all(has) => State::Up,
                _ => State::Degraded,
            },
            protection: constraints.protection,
            bandwidth_mbps: constraints.rates[0],
            reverse_bandwidth_mbps: constraints.rates[1],
            fecs: definition.fecs[0].clone(),
            reverse_fecs: definition.fecs[1].clone(),
            tunnel: session.map(|session| session.id),
            reroutes: head.reroutes,
            last_error: head
                .last_error
                .map(|refusal| refusal.explain(constraints, self.ospf.clock().time(now), peers)),
            routes,
        }
    }

    /// The paths that were added here, or the one called `name`.
    pub fn statuses(&self, name: Option<&str>, peers: &Peers, now: Instant) -> Vec<PathStatus> {
        let meant = self.names.iter().filter(|(each, _)| name.is_none_or(|name| name == *each));
        meant
            .filter_map(|(_, serial)| Some(self.status(self.heads.get(serial)?, peers, now)))
            .collect()
    }

    /// The name of each path that starts or ends here.
    pub fn tunnel_names(&self) -> impl Iterator<Item = (TunnelId, &str)> {
        self.ends.sessions.values().map(|session| (session.id, &*session.association.name))
    }

    /// The octets of link plans that it has passed on.
    pub fn plan_octets(&self) -> u64 {
        self.distribution.octets_sent
    }

    pub fn segments(&self, peers: &Peers) -> Vec<Segment> {
        let segment = |(id, lsp): (&orbway_ldp::LspId, &Lsp)| Segment {
            name: lsp.spec.association.name.clone(),
            head: peers.name(lsp.spec.association.ends[0]),
            ingress: peers.name(id.ingress),
            role: lsp.spec.association.role,
            up: lsp.is_up(),
            bandwidth_mbps: lsp.spec.rate,
            in_port: lsp.upstream.map(|(_, port, _)| port),
            in_label: lsp.label,
            out_port: lsp.port(),
            out_label: lsp.next_label,
        };
        self.lsr.lsps().iter().map(segment).collect()
    }
}
