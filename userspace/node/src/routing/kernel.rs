//! A copy of the kernel's local and main routing tables.

use std::collections::{BTreeMap, BTreeSet};

use orbway_dataplane::RouteWriter;
use orbway_kernel::{Change, IfIndex, Route, RouteKind};
use orbway_routes::{MAX_TARGETS, Prefix, RouteSet, Target};

use super::ground::ground_port;
use crate::source::Source;

/// For each prefix, its routes in the kernel's order.
#[derive(Default)]
pub struct KernelRoutes(BTreeMap<Prefix, Vec<Route>>);

/// The link, if `route` says that its prefix is on one.
pub fn subnet(route: &Route) -> Option<IfIndex> {
    match route.kind {
        RouteKind::Unicast { interface, gateway: None } => Some(interface),
        _ => None,
    }
}

fn source_of(route: &Route) -> Source {
    match route.kind {
        RouteKind::Local => Source::Local,
        _ if route.is_connected() => Source::Connected,
        _ => Source::Kernel,
    }
}

impl KernelRoutes {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut by_prefix = BTreeMap::new();
        for route in routes.into_iter().filter(Route::is_in_effect) {
            let same_prefix = by_prefix.entry(Prefix::covering(route.prefix));
            same_prefix.or_insert_with(|| Vec::with_capacity(1)).push(route);
        }
        Self(by_prefix)
    }

    /// The prefixes whose routes differ from those in `old`.
    pub fn changed_since(&self, old: &Self) -> Vec<Prefix> {
        let prefixes: BTreeSet<&Prefix> = old.0.keys().chain(self.0.keys()).collect();
        prefixes
            .into_iter()
            .filter(|&prefix| old.0.get(prefix) != self.0.get(prefix))
            .copied()
            .collect()
    }

    /// Takes in one change. False if several routes share its metric: an event does not say in
    /// what order the kernel keeps them, or whether it has merged them into one with two next hops.
    pub fn apply(&mut self, change: Change, route: Route) -> bool {
        let prefix = Prefix::covering(route.prefix);
        let routes = self.0.entry(prefix).or_default();
        let is_rival = |other: &Route| (other.table, other.metric) == (route.table, route.metric);
        let rivals: Vec<Route> = routes.iter().copied().filter(is_rival).collect();
        let certain = match (change, &rivals[..]) {
            (_, []) | (Change::Replaced, [_]) => true,
            (_, [only]) => *only == route,
            _ => false,
        };
        if certain {
            routes.retain(|other| !is_rival(other));
            routes.extend((change != Change::Removed).then_some(route));
        }
        if routes.is_empty() {
            self.0.remove(&prefix);
        }
        certain
    }

    pub fn subnets(&self) -> impl Iterator<Item = (Prefix, IfIndex)> {
        let routes =
            self.0.iter().flat_map(|(&prefix, routes)| routes.iter().map(move |r| (prefix, r)));
        routes.filter_map(|(prefix, route)| Some((prefix, subnet(route)?)))
    }

    pub fn metric(&self, prefix: Prefix) -> Option<u32> {
        self.0.get(&prefix)?.iter().map(|route| route.metric).min()
    }

    /// Where the kernel sends `prefix`, if by a route of the kind `source`.
    pub fn target(&self, writer: &RouteWriter, source: Source, prefix: Prefix) -> Option<Target> {
        let routes = self.0.get(&prefix)?;
        let best =
            routes.iter().min_by_key(|route| (route.kind != RouteKind::Local, route.metric))?;
        (source_of(best) == source).then(|| match best.kind {
            RouteKind::Local => Target::Local,
            RouteKind::Blackhole => Target::Blackhole,
            RouteKind::Unicast { interface, gateway } if best.mtu.is_none() => {
                match (ground_port(writer, interface), gateway) {
                    (Some(port), Some(address)) => Target::Via { address, port: Some(port) },
                    (Some(port), None) => Target::OnLink(port),
                    (None, _) => Target::Kernel,
                }
            }
            _ => Target::Kernel,
        })
    }

    /// Every route of the kind `source`. Those that would take more than half of the next-hop
    /// slots are left to the kernel.
    pub fn all(&self, writer: &RouteWriter, source: Source) -> RouteSet {
        let mut routes = RouteSet::default();
        for &prefix in self.0.keys() {
            let Some(target) = self.target(writer, source, prefix) else { continue };
            let known = routes.targets();
            let fits = known.len() < MAX_TARGETS / 2 || known.contains(&target);
            // That keeps the set well within its limit.
            let _ = routes.push(prefix, if fits { target } else { Target::Kernel });
        }
        routes
    }
}
