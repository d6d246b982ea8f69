//! IP routes: RFC 2328, section 16, with the satellite links taken from the [`Topology`].

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    net::{IpAddr, Ipv4Addr},
};

use ipnet::Ipv4Net;
use orbway_link::units::{Endpoint, node_address, node_at};
use orbway_routes::{Prefix, PrefixTable};
use orbway_wire::{NodeId, Port};
use serde::{Deserialize, Serialize};

use crate::{
    Ospf, State, Topology,
    lsa::{Contents, INFINITY, Kind, RouterId, RouterLink},
    te::Te,
};

/// Where a route leads first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NextHop {
    /// It is this router's own.
    Here,
    /// To the node at which its path leaves the satellite network, or ends.
    Node(NodeId),
    /// To a router on a ground port.
    Router(Port, Ipv4Addr),
}

/// A route. The lesser of two is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Route {
    /// 0 within the area, 1 from another, 2 and 3 external of type 1 and 2.
    pub rank: u8,
    /// The metric of an external route of type 2.
    pub external: u32,
    /// The cost.
    pub cost: u32,
    /// Where it leads first.
    pub next_hop: NextHop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Vertex {
    /// By the address of its designated router.
    Network(Ipv4Addr),
    Router(RouterId),
}

#[derive(Default)]
struct Graph {
    routers: BTreeMap<RouterId, (u8, Vec<RouterLink>)>,
    networks: BTreeMap<Ipv4Addr, (Ipv4Addr, Vec<RouterId>)>,
    nodes: BTreeMap<RouterId, NodeId>,
    ids: BTreeMap<NodeId, RouterId>,
}

impl Graph {
    fn has_link(&self, router: RouterId, kind: u8, id: Ipv4Addr) -> bool {
        self.routers
            .get(&router)
            .is_some_and(|(_, links)| links.iter().any(|link| (link.kind, link.id) == (kind, id)))
    }

    /// The vertices beside `vertex` on the ground that list it too, and the costs to them.
    fn beside(&self, vertex: Vertex) -> Vec<(Vertex, u32)> {
        match vertex {
            Vertex::Network(id) => {
                let routers = self.networks.get(&id).into_iter().flat_map(|(_, routers)| routers);
                let attached =
                    routers.filter(|&&router| self.has_link(router, RouterLink::TRANSIT, id));
                attached.map(|&router| (Vertex::Router(router), 0)).collect()
            }
            Vertex::Router(id) => {
                let node = self.nodes.get(&id).copied();
                let far = |link: &RouterLink| match link.kind {
                    _ if node.is_some() && Endpoint::at(link.data).map(|end| end.node) == node => {
                        None
                    }
                    RouterLink::POINT_TO_POINT => self
                        .has_link(RouterId(link.id), link.kind, id.0)
                        .then_some(Vertex::Router(RouterId(link.id))),
                    RouterLink::TRANSIT => self
                        .networks
                        .get(&link.id)?
                        .1
                        .contains(&id)
                        .then_some(Vertex::Network(link.id)),
                    _ => None,
                };
                let links = self.routers.get(&id).into_iter().flat_map(|(_, links)| links);
                links.filter_map(|link| Some((far(link)?, link.cost.into()))).collect()
            }
        }
    }
}

fn prefix(address: Ipv4Addr, mask: Ipv4Addr) -> Option<Prefix> {
    Some(Prefix::covering(Ipv4Net::with_netmask(address, mask).ok()?.into()))
}

fn offer(routes: &mut PrefixTable<Route>, prefix: Option<Prefix>, route: Route) {
    if let Some(prefix) = prefix.filter(|&prefix| routes.get(prefix).is_none_or(|old| route < *old))
    {
        routes.set(prefix, Some(route));
    }
}

impl Ospf {
    fn graph(&self) -> Graph {
        let mut graph = Graph::default();
        let kinds = [Kind::ROUTER, Kind::NETWORK, Kind::AREA_OPAQUE];
        for (key, contents) in kinds.into_iter().flat_map(|kind| self.database.contents(kind)) {
            match contents {
                Contents::Router { flags, links } if key.id == key.router.0 => {
                    graph.nodes.extend(node_at(key.id).map(|node| (key.router, node)));
                    graph.routers.insert(key.router, (flags, links));
                }
                Contents::Network { mask, routers } => {
                    drop(graph.networks.insert(key.id, (mask, routers)))
                }
                Contents::Te(Te::Address(address)) => {
                    graph.nodes.extend(node_at(address).map(|node| (key.router, node)))
                }
                _ => {}
            }
        }
        graph.nodes.insert(self.id, self.node);
        graph.ids = graph.nodes.iter().map(|(&id, &node)| (node, id)).collect();
        graph
    }

    fn tree(&self, graph: &Graph, topology: &Topology) -> BTreeMap<Vertex, Route> {
        let mut tree = BTreeMap::new();
        // With each vertex, whether its path has had only satellite links.
        let mut waiting =
            BinaryHeap::from([Reverse((0, NextHop::Here, true, Vertex::Router(self.id)))]);
        for (&port, interface) in
            self.interfaces.iter().filter(|(_, each)| !each.settings.is_satellite)
        {
            if let Some(neighbor) =
                interface.neighbor.as_ref().filter(|each| each.state == State::Full)
                && graph.has_link(neighbor.id, RouterLink::POINT_TO_POINT, self.id.0)
            {
                let next_hop = NextHop::Router(port, neighbor.address);
                waiting.push(Reverse((
                    interface.settings.cost.into(),
                    next_hop,
                    false,
                    Vertex::Router(neighbor.id),
                )));
            }
        }
        while let Some(Reverse((cost, next_hop, is_aloft, vertex))) = waiting.pop() {
            if tree.contains_key(&vertex) {
                continue;
            }
            tree.insert(vertex, Route { rank: 0, external: 0, cost, next_hop });
            if next_hop != NextHop::Here {
                for (far, step) in graph.beside(vertex) {
                    waiting.push(Reverse((cost.saturating_add(step), next_hop, false, far)));
                }
            }
            let Vertex::Router(id) = vertex else { continue };
            let links =
                graph.nodes.get(&id).into_iter().flat_map(|&node| topology.links_from(node));
            for link in links.filter(|link| topology.is_two_way(link)) {
                let far = graph
                    .ids
                    .get(&link.to.node)
                    .copied()
                    .unwrap_or(RouterId(node_address(link.to.node)));
                let next_hop = if is_aloft { NextHop::Node(link.to.node) } else { next_hop };
                waiting.push(Reverse((
                    cost.saturating_add(link.cost.into()),
                    next_hop,
                    is_aloft,
                    Vertex::Router(far),
                )));
            }
        }
        tree
    }

    /// The best route to each prefix.
    pub fn routes(&self, topology: &Topology) -> PrefixTable<Route> {
        let graph = self.graph();
        let tree = self.tree(&graph, topology);
        let mut routes = PrefixTable::default();
        let beyond = |route: Route, rank, metric: u32| Route {
            rank,
            cost: route.cost.saturating_add(metric),
            ..route
        };
        for (&vertex, &route) in &tree {
            match vertex {
                Vertex::Network(id) => offer(&mut routes, prefix(id, graph.networks[&id].0), route),
                Vertex::Router(id) => {
                    let links = graph.routers.get(&id).into_iter().flat_map(|(_, links)| links);
                    for link in links.filter(|link| link.kind == RouterLink::STUB) {
                        offer(
                            &mut routes,
                            prefix(link.id, link.data),
                            beyond(route, 0, link.cost.into()),
                        );
                    }
                }
            }
        }
        let flagged = |id: RouterId, flag: u8| {
            let is_flagged = graph.routers.get(&id).is_some_and(|(flags, _)| flags & flag != 0);
            if is_flagged { tree.get(&Vertex::Router(id)).copied() } else { None }
        };
        let mut boundaries = BTreeMap::<RouterId, Route>::new();
        let kinds = [Kind::AREA_OPAQUE, Kind::SUMMARY, Kind::BOUNDARY];
        for (key, contents) in kinds.into_iter().flat_map(|kind| self.database.contents(kind)) {
            match (
                contents,
                tree.get(&Vertex::Router(key.router)),
                flagged(key.router, RouterLink::BORDER),
            ) {
                // Only a node of the satellite network knows of these.
                (Contents::Te(Te::Networks(networks)), Some(&route), _)
                    if graph
                        .nodes
                        .get(&key.router)
                        .is_some_and(|&node| route.next_hop == NextHop::Node(node)) =>
                {
                    for network in networks {
                        offer(
                            &mut routes,
                            Some(Prefix::covering(network.into())),
                            beyond(route, 0, 1),
                        );
                    }
                }
                (Contents::Summary { mask, metric }, _, Some(border)) if metric < INFINITY => {
                    let route = beyond(border, 1, metric);
                    match key.kind {
                        Kind::SUMMARY => offer(&mut routes, prefix(key.id, mask), route),
                        _ => drop(
                            boundaries
                                .entry(RouterId(key.id))
                                .and_modify(|old| *old = route.min(*old))
                                .or_insert(route),
                        ),
                    }
                }
                _ => {}
            }
        }
        let interior = routes.clone();
        for (key, contents) in self.database.contents(Kind::EXTERNAL) {
            let Contents::External { mask, is_type_2, metric: metric @ ..INFINITY, forward } =
                contents
            else {
                continue;
            };
            let boundary =
                flagged(key.router, RouterLink::BOUNDARY).or(boundaries.get(&key.router).copied());
            let way = if forward.is_unspecified() {
                boundary
            } else {
                boundary.and(self.by_address(&interior, forward))
            };
            if let Some(way) = way {
                let route = if is_type_2 {
                    Route { rank: 3, external: metric, ..way }
                } else {
                    beyond(way, 2, metric)
                };
                offer(&mut routes, prefix(key.id, mask), route);
            }
        }
        routes
    }

    /// The way to a forwarding address, which may be on one of this router's own links.
    fn by_address(&self, interior: &PrefixTable<Route>, address: Ipv4Addr) -> Option<Route> {
        let (_, &route) = interior.longest_match(IpAddr::from(address).into())?;
        let mut ground = self.interfaces.iter().filter(|(_, each)| !each.settings.is_satellite);
        match ground
            .find(|(_, each)| each.network.contains(&address) && each.network.addr() != address)
        {
            Some((&port, _)) => Some(Route { next_hop: NextHop::Router(port, address), ..route }),
            None => Some(route),
        }
    }
}
