//! Turns each state of the sky into links and flight plans, in an order that loses no frame.
//!
//! New links are made first. Then tables change, from each gateway outwards: a satellite that has
//! the new way sends only to others that have it, so there is no loop even for a moment. Last,
//! the links that nothing uses any more are broken.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use orbway_node::plan::{NextHops, Place, PlanUpdate, PlannedLink, PlannedNextHops};
use orbway_orbit::{DOWNLINK, Direction, Field, Mesh, Position, Sat, Seconds, Sky};
use orbway_wire::{Port, entry::Directions};

use crate::{Jack, Topology};

/// While the same satellites are linked, their ways to each other are found anew this seldom.
const TABLE_LIFETIME: (Seconds, Duration) = (Seconds(60.0), Duration::from_secs(20));

/// By jack, the one that it sends to.
pub type Wiring = Vec<Option<Jack>>;

/// The steps from one state to the next.
#[derive(Default)]
pub struct Transition {
    /// The old links and the new.
    pub both: Wiring,
    /// What to tell which node, in order.
    pub orders: Vec<(usize, PlanUpdate)>,
}

/// A node's way to a gateway, as it is told and as it comes out.
type Told = (PlannedNextHops, Option<Directions>);

fn by_ports(directions: Option<Directions>) -> Told {
    (PlannedNextHops::Ports(directions.into()), directions)
}

#[derive(Clone)]
pub struct Flight {
    pub sky: Sky,
    /// By gateway, its node.
    pub gateways: Vec<usize>,
    first_satellite: usize,
    ports: Vec<(usize, Port)>,
    pub wiring: Wiring,
    /// The jacks at the two ends of each link between a gateway and a satellite.
    uplinks: BTreeMap<(usize, Sat), [Jack; 2]>,
    /// By gateway, then by node. One more row is each gateway's way to everything else.
    headings: Vec<Vec<Told>>,
    moves: u64,
    /// By satellite, its ways to all; and what they were found from, and when.
    tables: Vec<Vec<NextHops>>,
    tables_from: (Mesh, Seconds, Instant),
}

impl Flight {
    pub fn new(sky: Sky, topology: &Topology) -> orbway_node::Result<Self> {
        let gateways: Vec<usize> = sky
            .stations
            .iter()
            .map(|station| topology.index_of(&station.name))
            .collect::<Result<_, _>>()?;
        let mut flight = Self {
            first_satellite: topology.nodes.len() - sky.constellation.satellites.len(),
            ports: topology.ports_by_jack(),
            wiring: vec![None; topology.jacks],
            uplinks: BTreeMap::new(),
            headings: vec![vec![by_ports(None); topology.nodes.len()]; gateways.len() + 1],
            moves: 0,
            tables: Vec::new(),
            tables_from: (Mesh::default(), Seconds(0.0), Instant::now()),
            gateways,
            sky,
        };
        flight.follow_sky(topology);
        Ok(flight)
    }

    /// The satellite that `node` is.
    pub fn satellite(&self, node: usize) -> Option<Sat> {
        node.checked_sub(self.first_satellite).map(Sat)
    }

    fn node(&self, sat: Sat) -> usize {
        self.first_satellite + sat.0
    }

    /// By node, where it is at `time`.
    pub fn positions(&self, time: Seconds) -> Vec<Position> {
        let mut positions = vec![Position::default(); self.first_satellite];
        for (&node, station) in self.gateways.iter().zip(&self.sky.stations) {
            positions[node] = station.site.position;
        }
        positions.extend(self.sky.constellation.positions(time));
        positions
    }

    /// Gives each new uplink a port at both ends, and returns all the links that there are to be.
    fn wire(&mut self, topology: &Topology) -> Wiring {
        let mut wiring = vec![None; self.wiring.len()];
        let jack = |node: usize, way: Direction| {
            topology.nodes[node].antennas().nth(way as usize).map(|(_, jack)| jack)
        };
        for sat in self.sky.mesh().satellites() {
            for (direction, to, _) in self.sky.mesh().links(sat) {
                if let Some(near) = jack(self.node(sat), direction) {
                    wiring[near.0] = jack(self.node(to), direction.opposite());
                }
            }
        }
        let sky = &self.sky;
        let wanted = (0..self.gateways.len()).flat_map(|gateway| {
            sky.uplinks(gateway).iter().map(move |uplink| (gateway, uplink.sat))
        });
        let (kept, new): (Vec<_>, Vec<_>) =
            wanted.partition(|pair| self.uplinks.contains_key(pair));
        let old = std::mem::take(&mut self.uplinks);
        for pair in kept.into_iter().chain(new) {
            // After a jump in time, a port may have to be taken from a link that is about to go.
            let free = |node: usize, skipped: usize| {
                let jacks = topology.nodes[node].antennas().skip(skipped).map(|(_, jack)| jack);
                jacks
                    .filter(|jack| wiring[jack.0].is_none())
                    .min_by_key(|jack| self.wiring[jack.0].is_some())
            };
            let ends = || {
                Some([
                    free(self.gateways[pair.0], 0)?,
                    free(self.node(pair.1), Direction::ALL.len())?,
                ])
            };
            if let Some([ground, above]) = old.get(&pair).copied().or_else(ends) {
                wiring[ground.0] = Some(above);
                wiring[above.0] = Some(ground);
                self.uplinks.insert(pair, [ground, above]);
            }
        }
        wiring
    }

    fn links(&self, topology: &Topology, wiring: &Wiring, node: usize) -> Vec<PlannedLink> {
        let sat = self.satellite(node);
        let link = |(port, jack): (Port, Jack)| {
            Some(PlannedLink {
                port,
                neighbor: topology.nodes[self.ports[wiring[jack.0]?.0].0].name.clone(),
                in_grid: sat.is_some() && port < DOWNLINK,
                twisted: sat.is_some_and(|sat| self.sky.mesh().twisted(sat).contains(port)),
            })
        };
        topology.nodes[node].antennas().filter_map(link).collect()
    }

    /// An order for each node whose links differ.
    fn relink(
        &self,
        topology: &Topology,
        before: &Wiring,
        after: &Wiring,
    ) -> Vec<(usize, PlanUpdate)> {
        let changed = (0..after.len()).filter(|&jack| before[jack] != after[jack]);
        let mut nodes: Vec<usize> = changed.map(|jack| self.ports[jack].0).collect();
        nodes.dedup();
        let order = |node| {
            (
                node,
                PlanUpdate {
                    links: Some(self.links(topology, after, node)),
                    ..PlanUpdate::default()
                },
            )
        };
        nodes.into_iter().map(order).collect()
    }

    /// The port at one `end` of an uplink: 0 for the gateway's, 1 for the satellite's.
    fn port(&self, gateway: usize, sat: Sat, end: usize) -> Option<Port> {
        Some(self.ports[self.uplinks.get(&(gateway, sat))?[end].0].1)
    }

    fn by_uplinks(&self, gateway: usize, best_first: &[Sat]) -> Told {
        let mut ports = best_first.iter().filter_map(|&sat| self.port(gateway, sat, 0));
        by_ports(
            ports.next().map(|primary| Directions::plain(primary, ports.next().unwrap_or(primary))),
        )
    }

    /// Every node's way to `gateway`, the nearest first.
    fn towards(&self, gateway: usize) -> Vec<(usize, Told)> {
        let field = self.sky.towards(gateway);
        let mut satellites: Vec<Sat> = self.sky.mesh().satellites().collect();
        satellites.sort_by_key(|sat| field.ways[sat.0].map_or(u64::MAX, |way| way.0));
        let above = |sat: Sat| match (
            field.directions(sat),
            self.sky.location(sat).zip(self.sky.location(field.exits[sat.0])),
        ) {
            (Some(Field::EXIT), _) => by_ports(self.port(gateway, sat, 1).map(|port| Directions {
                primary: port,
                secondary: port,
                ..Field::EXIT
            })),
            (directions @ Some(_), Some((here, there))) => {
                (PlannedNextHops::Beneath(here, there), directions)
            }
            (directions, _) => by_ports(directions),
        };
        let others = (0..self.gateways.len()).filter(|&other| other != gateway);
        let below = others.map(|other| {
            (self.gateways[other], self.by_uplinks(other, &self.sky.entrances(other, &field)))
        });
        satellites.iter().map(|&sat| (self.node(sat), above(sat))).chain(below).collect()
    }

    fn default_ways(&self) -> Vec<(usize, Told)> {
        let way = |(gateway, &node): (usize, &usize)| {
            let mut uplinks = self.sky.uplinks(gateway).to_vec();
            uplinks.sort_by_key(|uplink| uplink.metres);
            (
                node,
                self.by_uplinks(
                    gateway,
                    &uplinks.iter().map(|uplink| uplink.sat).collect::<Vec<_>>(),
                ),
            )
        };
        self.gateways.iter().enumerate().map(way).collect()
    }

    fn place(&self, sat: Sat) -> Option<Place> {
        let constellation = &self.sky.constellation;
        Some(Place {
            grid: constellation.grid.clone()?,
            start: constellation.satellites[sat.0].start,
            moves: self.moves,
        })
    }

    /// Adds the satellites' ways to each other to `orders`, if they have changed.
    fn renew_tables(&mut self, orders: &mut BTreeMap<usize, PlanUpdate>) {
        if self.sky.constellation.grid.is_some() {
            if std::mem::replace(&mut self.moves, self.sky.moves()) != self.moves {
                for sat in self.sky.mesh().satellites() {
                    orders.entry(self.node(sat)).or_default().place = self.place(sat);
                }
            }
            return;
        }
        let (mesh, time, instant) = &self.tables_from;
        let is_old = self.sky.now().0 >= time.0 + TABLE_LIFETIME.0.0
            && instant.elapsed() >= TABLE_LIFETIME.1;
        if is_old || !mesh.has_links_of(self.sky.mesh()) {
            let tables = self
                .sky
                .satellite_tables()
                .into_iter()
                .map(|table| table.into_iter().map(NextHops::from).collect());
            let old = std::mem::replace(&mut self.tables, tables.collect());
            for (index, table) in self
                .tables
                .iter()
                .enumerate()
                .filter(|&(index, table)| old.get(index).is_some_and(|old| old != table))
            {
                orders.entry(self.node(Sat(index))).or_default().satellites = Some(table.clone());
            }
            self.tables_from = (self.sky.mesh().clone(), self.sky.now(), Instant::now());
        }
    }

    /// Takes the sky as it is now. [`Self::wiring`] is then what is left when the orders are done.
    pub fn follow_sky(&mut self, topology: &Topology) -> Transition {
        let after = self.wire(topology);
        let both: Wiring = after.iter().zip(&self.wiring).map(|(new, old)| new.or(*old)).collect();
        let mut orders = self.relink(topology, &self.wiring, &both);
        // What changes no port can wait, and go in one message.
        let mut later = BTreeMap::<usize, PlanUpdate>::new();
        for row in 0..self.headings.len() {
            let destination = self.gateways.get(row).and_then(|&node| topology.nodes[node].id);
            for (node, told) in
                if destination.is_some() { self.towards(row) } else { self.default_ways() }
            {
                let before = std::mem::replace(&mut self.headings[row][node], told);
                let ports =
                    |(_, directions): Told| directions.map(|ways| (ways.primary, ways.secondary));
                if ports(before) != ports(told) {
                    orders.push((
                        node,
                        PlanUpdate {
                            headings: vec![(destination, told.0)],
                            ..PlanUpdate::default()
                        },
                    ));
                } else if before.1 != told.1 {
                    later.entry(node).or_default().headings.push((destination, told.0));
                }
            }
        }
        self.renew_tables(&mut later);
        orders.extend(later.into_iter().chain(self.relink(topology, &both, &after)));
        self.wiring = after;
        Transition { both, orders }
    }

    /// Moves the sky and the wiring on to `time`, and nothing else. Returns whether links changed.
    pub fn look_ahead(&mut self, topology: &Topology, time: Seconds) -> bool {
        let mut has_changed = false;
        while self.sky.now() < time {
            if self.sky.step().routes {
                let after = self.wire(topology);
                has_changed |= std::mem::replace(&mut self.wiring, after) != self.wiring;
            }
        }
        has_changed
    }

    /// All of a node's plan.
    pub fn plan(&self, topology: &Topology, node: usize) -> PlanUpdate {
        let destinations =
            self.gateways.iter().map(|&gateway| topology.nodes[gateway].id).chain([None]);
        let sat = self.satellite(node);
        PlanUpdate {
            links: Some(self.links(topology, &self.wiring, node)),
            place: sat.and_then(|sat| self.place(sat)),
            satellites: sat.and_then(|sat| self.tables.get(sat.0).cloned()),
            headings: destinations
                .zip(&self.headings)
                .map(|(destination, row)| (destination, row[node].0))
                .collect(),
            ..PlanUpdate::default()
        }
    }
}
