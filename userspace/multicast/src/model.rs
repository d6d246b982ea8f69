//! Whole trees on a polar grid, with no messages: the paper's, its rivals, and the planned one.
//!
//! The paper's is grown by the [`subgroups`] that routers use, in the order that setups would arrive.

use std::{cmp::Reverse, collections::BinaryHeap, sync::OnceLock};

use orbway_orbit::{Decision, Direction, Location, PolarGrid};
use orbway_wire::Port;

use crate::{NextHops, subgroups};

/// In a planned tree, a member's delay of one link within a plane costs as much as so many links.
const DELAY_WEIGHT: u64 = 3;

/// A location's place in [`PolarGrid::locations`].
type Index = usize;

/// A polar grid that remembers the Datagram Routing Algorithm's decisions.
pub struct Grid<'a> {
    polar: &'a PolarGrid,
    locations: Vec<Location>,
    /// By location and direction, the neighbour and the metres to it.
    steps: Vec<[Option<(Index, u32)>; 4]>,
    /// By destination and then by location.
    columns: Vec<OnceLock<Box<[Unicast]>>>,
}

/// The unicast path between two locations.
#[derive(Clone, Copy)]
pub struct Unicast {
    ways: NextHops,
    /// Its links.
    pub links: u16,
    /// Their length.
    pub metres: u64,
}

#[derive(Clone, Copy)]
struct Link {
    parent: Index,
    port: Port,
    /// The metres from the root.
    depth: u64,
    /// How many children and members need it.
    users: u32,
}

/// A tree on a grid.
#[derive(Clone)]
pub struct Tree<'a> {
    grid: &'a Grid<'a>,
    root: Index,
    links: Vec<Option<Link>>,
    size: u64,
}

impl<'a> Grid<'a> {
    /// One that has worked out nothing yet.
    pub fn new(polar: &'a PolarGrid) -> Self {
        let step = |from, direction| {
            polar.step(from, direction).map(|(to, metres)| (polar.index(to), metres))
        };
        Self {
            polar,
            locations: polar.locations().collect(),
            steps: polar
                .locations()
                .map(|from| Direction::ALL.map(|direction| step(from, direction)))
                .collect(),
            columns: polar.locations().map(|_| OnceLock::new()).collect(),
        }
    }

    /// Every location.
    pub fn locations(&self) -> &[Location] {
        &self.locations
    }

    fn towards(&self, to: Index) -> &[Unicast] {
        self.columns[to].get_or_init(|| {
            let cell = |&here| match self.polar.decide(here, self.locations[to]) {
                Some(Decision { primary, secondary, metres, hops }) => Unicast {
                    ways: NextHops {
                        high: primary.port(),
                        low: secondary.unwrap_or(primary).port(),
                    },
                    links: hops,
                    metres,
                },
                None => Unicast {
                    ways: NextHops { high: Port::HOST, low: Port::HOST },
                    links: 0,
                    metres: 0,
                },
            };
            self.locations.iter().map(cell).collect()
        })
    }

    fn step(&self, from: Index, port: Port) -> Option<(Index, u32)> {
        self.steps[from][Direction::of(port)? as usize]
    }

    /// The locations that datagrams pass, both ends included.
    fn path(&self, from: Index, to: Index) -> impl Iterator<Item = Index> {
        std::iter::successors(Some(from), move |&here| {
            Some(self.step(here, self.towards(to)[here].ways.high)?.0)
        })
    }

    /// The path that datagrams take.
    pub fn unicast(&self, from: Location, to: Location) -> Unicast {
        self.towards(self.polar.index(to))[self.polar.index(from)]
    }

    fn sprout(&self, root: Location) -> Tree<'_> {
        let root = self.polar.index(root);
        let mut links = vec![None; self.locations.len()];
        links[root] = Some(Link { parent: root, port: Port::HOST, depth: 0, users: 1 });
        Tree { grid: self, root, links, size: 0 }
    }

    fn indices(&self, members: &[Location]) -> Vec<Index> {
        members.iter().map(|&member| self.polar.index(member)).collect()
    }

    /// The paper's tree.
    pub fn tree(&self, source: Location, members: &[Location]) -> Tree<'_> {
        let mut tree = self.sprout(source);
        tree.grow(tree.root, self.indices(members));
        tree
    }

    /// The union of the unicast paths, which PIM and MOSPF build.
    pub fn shortest_paths(&self, source: Location, members: &[Location]) -> Tree<'_> {
        let mut tree = self.sprout(source);
        for member in self.indices(members) {
            tree.connect(tree.root, member, |_, _| ());
        }
        tree
    }

    /// The core of a core-based tree: the members' mean offset in hops from the source (section IV-D-3).
    pub fn core(&self, source: Location, members: &[Location]) -> Location {
        let planes = i32::from(self.polar.planes());
        let slots = i32::from(self.polar.per_plane());
        let has_seam = self
            .locations
            .iter()
            .any(|&from| from.plane == 0 && self.polar.step(from, Direction::Left).is_some());
        let offset = |member: &Location| {
            let across = i32::from(member.plane) - i32::from(source.plane);
            let slot = i32::from(member.slot);
            let along = |slot: i32| {
                (slot - i32::from(source.slot) + slots / 2).rem_euclid(slots) - slots / 2
            };
            let beyond = [-planes, planes].map(|turn| [across + turn, along(slots - 1 - slot)]);
            if !has_seam {
                return [across, along(slot)];
            }
            beyond.into_iter().fold([across, along(slot)], |a, b| {
                std::cmp::min_by_key(a, b, |way| way[0].abs() + way[1].abs())
            })
        };
        let sum =
            members.iter().map(offset).fold([0, 0], |sum, way| [sum[0] + way[0], sum[1] + way[1]]);
        let [across, along] =
            sum.map(|sum| (f64::from(sum) / members.len().max(1) as f64).round() as i32);
        let plane = i32::from(source.plane) + across;
        let slot = (i32::from(source.slot) + along).rem_euclid(slots);
        let slot = if (0..planes).contains(&plane) { slot } else { slots - 1 - slot };
        Location { plane: plane.rem_euclid(planes) as u16, slot: slot as u16 }
    }

    /// The tree that a source plans from all its members. It adds next the member that costs least,
    /// in new links and in delay above unicast.
    pub fn planned(&self, source: Location, members: &[Location]) -> Tree<'_> {
        let mut tree = self.sprout(source);
        let root = tree.root;
        let link =
            self.step(root, Direction::Down.port()).map_or(1, |(_, metres)| u64::from(metres));
        let cost_from = |node: Index, depth: u64, member: Index| {
            let column = self.towards(member);
            let excess = (depth + column[node].metres).saturating_sub(column[root].metres);
            u64::from(column[node].links) * link + excess * DELAY_WEIGHT
        };
        let first = |member| (cost_from(root, 0, member), root, member);
        let mut waiting: Vec<_> = self.indices(members).into_iter().map(first).collect();
        while let Some(next) = (0..waiting.len()).min_by_key(|&index| waiting[index]) {
            let (_, from, member) = waiting.swap_remove(next);
            tree.connect(from, member, |node, depth| {
                for (cost, from, member) in &mut waiting {
                    (*cost, *from) = (*cost, *from).min((cost_from(node, depth, *member), node));
                }
            });
        }
        tree
    }
}

impl Tree<'_> {
    /// Adds the neighbour of `parent` by `port`, unless it is on the tree.
    fn attach(&mut self, parent: Index, port: Port) {
        let Some(((child, metres), above)) = self.grid.step(parent, port).zip(self.links[parent])
        else {
            return;
        };
        if self.links[child].is_none() {
            self.links[child] =
                Some(Link { parent, port, depth: above.depth + u64::from(metres), users: 0 });
            self.hold(parent);
            self.size += 1;
        }
    }

    fn hold(&mut self, node: Index) {
        for link in self.links[node].iter_mut() {
            link.users += 1;
        }
    }

    /// Removes `node` if nothing needs it, and so on upwards.
    fn prune(&mut self, mut node: Index) {
        while let Some(link) = self.links[node].take_if(|link| link.users == 0) {
            node = link.parent;
            for above in self.links[node].iter_mut() {
                above.users -= 1;
            }
            self.size -= 1;
        }
    }

    /// Adds a member by the unicast path, from the last node of that which is on the tree.
    fn connect(&mut self, from: Index, member: Index, mut added: impl FnMut(Index, u64)) {
        let grid = self.grid;
        let fork = grid
            .path(from, member)
            .filter(|&node| self.links[node].is_some())
            .last()
            .unwrap_or(from);
        for node in grid.path(fork, member) {
            if node != fork
                && let Some(link) = &self.links[node]
            {
                added(node, link.depth);
            }
            self.attach(node, grid.towards(member)[node].ways.high);
        }
        self.hold(member);
    }

    /// Follows a setup from `from`, and those that it leads to.
    fn grow(&mut self, from: Index, members: Vec<Index>) {
        let grid = self.grid;
        let mut passed = Vec::new();
        let mut ways = Vec::new();
        let mut setups = BinaryHeap::from([Reverse((0, from, from, Port::HOST, members))]);
        while let Some(Reverse((time, here, sender, port, mut members))) = setups.pop() {
            self.attach(sender, port);
            passed.push(here);
            for member in members.extract_if(.., |member| *member == here) {
                self.hold(member);
            }
            ways.clear();
            ways.extend(members.iter().map(|&member| grid.towards(member)[here].ways));
            let mut bins: [Vec<Index>; 4] = Default::default();
            for (direction, member) in
                subgroups::assign(&ways).filter_map(Direction::of).zip(members)
            {
                bins[direction as usize].push(member);
            }
            for (port, bin) in Direction::ALL
                .map(Direction::port)
                .into_iter()
                .zip(bins)
                .filter(|(_, bin)| !bin.is_empty())
            {
                setups.extend(grid.step(here, port).map(|(next, metres)| {
                    Reverse((time + u64::from(metres), next, here, port, bin))
                }));
            }
        }
        for node in passed {
            self.prune(node);
        }
    }

    /// Adds a member as its request to join would.
    pub fn join(&mut self, member: Location) {
        let member = self.grid.polar.index(member);
        let met = self.grid.path(member, self.root).find(|&node| self.links[node].is_some());
        self.grow(met.unwrap_or(self.root), vec![member]);
    }

    /// Removes a member that it has.
    pub fn leave(&mut self, member: Location) {
        let member = self.grid.polar.index(member);
        for link in self.links[member].iter_mut() {
            link.users = link.users.saturating_sub(1);
        }
        self.prune(member);
    }

    /// How many links it has, and so how many copies each packet costs.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The metres from the root to a location on it.
    pub fn depth(&self, location: Location) -> Option<u64> {
        self.links[self.grid.polar.index(location)].map(|link| link.depth)
    }

    /// The ports from the root to a location on it.
    pub fn route(&self, location: Location) -> Vec<Port> {
        let upwards = std::iter::successors(self.links[self.grid.polar.index(location)], |link| {
            self.links[link.parent]
        });
        let mut ports: Vec<Port> =
            upwards.map(|link| link.port).take_while(|&port| port != Port::HOST).collect();
        ports.reverse();
        ports
    }

    /// Each link's parent and child, the nearest to the root first.
    pub fn edges(&self) -> Vec<[Location; 2]> {
        let links = self.links.iter().enumerate().filter(|&(node, _)| node != self.root);
        let mut links: Vec<_> = links
            .filter_map(|(node, link)| link.map(|link| (link.depth, link.parent, node)))
            .collect();
        links.sort();
        links
            .into_iter()
            .map(|(_, parent, child)| [parent, child].map(|node| self.grid.locations[node]))
            .collect()
    }
}
