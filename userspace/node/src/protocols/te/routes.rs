//! Computes OSPF's routes, and offers them to the tables.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use orbway_link::earliest;
use orbway_ospf::NextHop;
use orbway_routes::{Prefix, Target};
use orbway_te::Router;
use orbway_wire::{NodeId, Port};

use super::stale::WithStale;
use crate::{
    protocol::Context,
    source::Source,
    store::{Checkpoint, checkpoint::Kind},
};

/// The least time between two computations. It is ten times as long as the last took, if that is more.
const COMPUTE_INTERVAL: Duration = Duration::from_millis(10);

pub struct OspfRoutes {
    /// The ports towards other nodes, as datagrams take them where nothing else says how.
    nodes: WithStale<NodeId, Port>,
    prefixes: WithStale<Prefix, NextHop>,
    /// When the first stale one of either is to go.
    expiry: Option<Instant>,
    /// How often they have changed.
    edition: u64,
    /// OSPF's generation at the last computation.
    generation: u64,
    not_before: Instant,
}

impl OspfRoutes {
    /// Installs those that the last daemon had.
    pub fn restore(cx: &mut Context) -> Self {
        let (nodes, prefixes): (Vec<_>, Vec<_>) =
            cx.store.inherited_json(Kind::Ospf).unwrap_or_default();
        let routes = Self {
            nodes: WithStale::inherited(nodes, cx.now),
            prefixes: WithStale::inherited(prefixes, cx.now),
            expiry: None,
            edition: 0,
            generation: 0,
            not_before: cx.now,
        };
        routes.install(&BTreeMap::new(), cx);
        routes
    }

    /// Whether they are those of the link-state database as it is.
    pub fn is_current(&self, router: &Router) -> bool {
        self.generation == router.ospf.generation()
    }

    pub fn poll_timeout(&self, router: &Router) -> Option<Instant> {
        if self.is_current(router) {
            self.expiry.map(|expiry| expiry.max(self.not_before))
        } else {
            Some(self.not_before)
        }
    }

    pub fn handle_timeout(&mut self, router: &mut Router, cx: &mut Context) {
        if self.poll_timeout(router).is_some_and(|due| due <= cx.now) {
            self.compute(router, cx);
        }
    }

    fn compute(&mut self, router: &mut Router, cx: &mut Context) {
        let started = Instant::now();
        let old_nodes = self.nodes.to_map();
        let old_prefixes = self.prefixes.to_map();
        self.generation = router.ospf.generation();

        let topology = router.topology(cx.now);
        let reachable = topology.management(cx.config.spec.id).into_iter();
        let reachable: BTreeMap<NodeId, Port> =
            reachable.map(|(node, (_, port))| (node, port)).collect();
        self.nodes.renew(reachable.clone(), |_| true, cx.now);
        if cx.config.spec.gateway {
            let routes = router.ospf.routes(&topology);
            let is_cut_off = |next_hop| matches!(next_hop, NextHop::Node(node) if !reachable.contains_key(&node));
            self.prefixes.renew(
                routes.iter().map(|(prefix, route)| (prefix, route.next_hop)),
                is_cut_off,
                cx.now,
            );
        }
        if let Some(dcn) = &mut cx.dcn.protocol {
            dcn.routes = reachable;
        }

        if self.nodes.to_map() != old_nodes || self.prefixes.to_map() != old_prefixes {
            self.edition += 1;
            self.install(&old_prefixes, cx);
        }
        self.expiry = earliest([self.nodes.deadline(), self.prefixes.deadline()]);
        self.not_before = cx.now + COMPUTE_INTERVAL.max(10 * started.elapsed());
    }

    fn install(&self, old_prefixes: &BTreeMap<Prefix, NextHop>, cx: &mut Context) {
        cx.tables.set_learned(&mut cx.dataplane, self.nodes.to_map());
        if !cx.config.spec.gateway {
            return;
        }
        let prefixes = self.prefixes.to_map();
        for prefix in old_prefixes.keys().chain(prefixes.keys()) {
            let next_hop = prefixes.get(prefix);
            if next_hop != old_prefixes.get(prefix) {
                cx.tables.routes.offer(Source::Ospf, *prefix, next_hop.copied().and_then(target));
            }
        }
    }

    pub fn checkpoint(&self) -> Checkpoint<'_> {
        let contents = || {
            let nodes: Vec<_> = self.nodes.iter().collect();
            let prefixes: Vec<_> = self.prefixes.iter().collect();
            serde_json::to_vec(&(nodes, prefixes))
        };
        Checkpoint { kind: Kind::Ospf, edition: self.edition, contents: Box::new(contents) }
    }
}

fn target(next_hop: NextHop) -> Option<Target> {
    match next_hop {
        NextHop::Here => None,
        NextHop::Node(node) => Some(Target::Node(node)),
        NextHop::Router(port, address) => {
            Some(Target::Via { address: address.into(), port: Some(port) })
        }
    }
}
