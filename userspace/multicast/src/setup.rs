//! Growing a tree: section III-C of the paper, and the join of III-D.

use std::collections::BTreeMap;

use orbway_wire::{NodeId, Port, PortSet};

use crate::{
    MAX_HOPS, NextHops, Stream, Tree,
    message::{Message, News, Walk, Wanted},
    model::Grid,
    router::Turn,
    subgroups,
};

/// How many steps a setup takes in search of a way round failures.
const MAX_STRAYS: u8 = 48;
/// The octets that a setup's members may take, which leaves room for the longest walk.
const ROOM: usize = 1400;

impl Wanted {
    pub(crate) fn plain(node: NodeId) -> Self {
        Self { node, via: None, route: Vec::new() }
    }
}

impl Turn<'_> {
    pub fn handle_setup(&mut self, tree: Tree, port: Port, walk: Walk, mut wanted: Vec<Wanted>) {
        let id = self.router.id;
        match self.entry(tree).map(|entry| entry.parent) {
            Some(parent) if parent == Some(port) => {}
            // Two branches have met. The first stays, and this node takes on the members of both.
            Some(_) => self.send(port, Message::Leave(tree, None)),
            None if tree.source == id => return self.send(port, Message::Leave(tree, None)),
            None if self.create(tree, Some(port), PortSet::default()) => {}
            None => {
                self.router.counters.refused += 1;
                self.send(port, Message::Report { tree, news: News::Conflict, path: Vec::new() });
                return self.send(port, Message::Leave(tree, None));
            }
        }
        let is_wanted = wanted.extract_if(.., |each| each.node == id).count() > 0;
        self.branch_out(tree, walk, wanted);
        let has_listeners = self.entry(tree).is_some_and(|entry| entry.local != PortSet::default());
        if has_listeners {
            self.report(tree, News::Present, Vec::new());
        }
        self.prune(tree, (is_wanted && !has_listeners).then_some(id));
    }

    /// Gives the members routes, if this is the first satellite of a tree that is to be planned.
    fn plan(&self, wanted: &mut [Wanted]) {
        let Some((grid, here)) = self.network.locate(self.router.id) else { return };
        let place = |each: &mut Wanted| Some(self.network.locate(each.via.take()?)?.1);
        let places: Vec<_> = wanted.iter_mut().map(place).collect();
        let members: Vec<_> = places.iter().flatten().copied().collect();
        if !members.is_empty() {
            let grid = Grid::new(grid);
            let tree = grid.planned(here, &members);
            for (each, place) in wanted.iter_mut().zip(places) {
                each.route = place.map(|place| tree.route(place)).unwrap_or_default();
                each.route.truncate(MAX_HOPS);
            }
        }
    }

    /// Step 1: a member's directions, without those that have failed, lead back or are congested.
    fn open_next_hops(&self, wanted: &mut Wanted, open: PortSet) -> Option<NextHops> {
        let route = std::mem::take(&mut wanted.route);
        if let [port, ref rest @ ..] = route[..]
            && open.contains(port)
            && !self.network.is_congested(port)
        {
            wanted.route = rest.into();
            return Some(NextHops { high: port, low: port });
        }
        let NextHops { high, low } = self.network.ways(wanted.node)?;
        let mut ports: Vec<Port> =
            [high, low].into_iter().filter(|&port| open.contains(port)).collect();
        if !ports.iter().all(|&port| self.network.is_congested(port)) {
            ports.retain(|&port| !self.network.is_congested(port));
        }
        Some(NextHops { high: *ports.first()?, low: *ports.last()? })
    }

    /// Sends setups for `wanted` on from this node's entry.
    pub fn branch_out(&mut self, tree: Tree, mut walk: Walk, mut wanted: Vec<Wanted>) {
        let id = self.router.id;
        let up = self.network.up();
        walk.visited.extend((!walk.visited.contains(&id)).then_some(id));
        if walk.visited.len() > MAX_HOPS {
            return;
        }
        self.plan(&mut wanted);
        let order = |node| walk.visited.iter().position(|&each| each == node);
        let visit = |port| order(self.network.neighbor(port)?.0);
        let open: PortSet = up.iter().filter(|&port| visit(port).is_none()).collect();
        // With no direction left, it is a depth-first search: any new neighbour, or else back.
        let aside = open
            .iter()
            .next()
            .or(up.iter().filter(|&port| visit(port) < order(id)).max_by_key(|&port| visit(port)));

        let found = wanted.into_iter().map(|mut each| (self.open_next_hops(&mut each, open), each));
        let (guided, stray): (Vec<_>, Vec<_>) = found.partition(|(ways, _)| ways.is_some());
        let ways: Vec<NextHops> = guided.iter().filter_map(|&(ways, _)| ways).collect();
        let guided =
            subgroups::assign(&ways).zip(guided).map(|(port, (_, each))| ((port, false), each));
        let aside = if walk.strays < MAX_STRAYS { aside } else { None };
        let stray = stray.into_iter().filter_map(|(_, each)| Some(((aside?, true), each)));
        let mut subgroups = BTreeMap::<_, Vec<Wanted>>::new();
        for (way, each) in guided.chain(stray) {
            subgroups.entry(way).or_default().push(each);
        }

        // Step 5.
        for ((port, is_stray), members) in subgroups {
            self.change(tree, |entry| {
                entry.children = entry.children.with(port, entry.parent != Some(port))
            });
            let longest = members.iter().map(|each| 6 + each.route.len()).max().unwrap_or(1);
            for some in members.chunks((ROOM / longest).max(1)) {
                let walk = Walk { strays: walk.strays + u8::from(is_stray), ..walk.clone() };
                self.send(port, Message::Setup { tree, walk, wanted: some.into() });
            }
        }
    }

    /// The first node that is on the tree adds the member, and tells the root.
    pub fn handle_join(&mut self, source: NodeId, stream: Stream, member: NodeId, hops: u8) {
        if source == self.router.id {
            return self.enlist(stream, member);
        }
        let trees = self.router.entries.values().map(|entry| entry.tree);
        match trees
            .filter(|tree| (tree.source, tree.stream) == (source, stream))
            .max_by_key(|tree| tree.generation)
        {
            Some(tree) => {
                self.report(tree, News::Joined(member), Vec::new());
                self.branch_out(tree, Walk::default(), vec![Wanted::plain(member)]);
            }
            None => {
                let up = self.network.up();
                let ways = self.network.ways(source);
                let port = ways
                    .into_iter()
                    .flat_map(|ways| [ways.high, ways.low])
                    .find(|&port| up.contains(port));
                if let Some((port, hops)) = port.zip(hops.checked_add(1)) {
                    self.send(port, Message::Join { source, stream, member, hops });
                }
            }
        }
    }
}
