//! A constellation and its gateways in flight, second by second.

use std::{collections::BTreeSet, fmt};

use orbway_wire::entry::Directions;
use serde::{Deserialize, Serialize};

use crate::{
    Checked, Constellation, Field, Km, Location, Mesh, PolarGrid, Position, Sat, Seconds, Station,
    Uplink,
};

/// The seconds for which routing takes the links between satellites to stay as they are.
const MESH_PERIOD: u64 = 10;

/// What a step changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// The links, or the lengths that routing takes them to have.
    pub routes: bool,
    /// A grid's satellites moved on to their next locations.
    pub moved: bool,
    /// How many satellites the gateways took up.
    pub handovers: u64,
}

/// One link of a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Leg {
    /// The satellite that it leads to, or `None` for the far gateway.
    pub to: Option<Sat>,
    /// Its true length.
    pub length: Km,
}

/// Why two gateways have no path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NoPath {
    /// This one sees no satellite.
    Unseen(String),
    /// No links join their satellites.
    Split,
}

impl fmt::Display for NoPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unseen(name) => write!(f, "{name} has no satellite in sight that it can use"),
            Self::Split => f.write_str("no links join the two gateways' satellites"),
        }
    }
}

/// A constellation and its gateways at a whole second. Gateways are known by their index.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sky {
    /// The satellites.
    pub constellation: Constellation,
    /// The gateways.
    pub stations: Vec<Station>,
    /// How many gateways a satellite can serve at once.
    pub downlinks: u8,
    second: u64,
    positions: Vec<Position>,
    mesh: Mesh,
    uplinks: Vec<Vec<Uplink>>,
    /// The gateways and satellites that cannot be linked, although they may see each other.
    barred: BTreeSet<(usize, Sat)>,
}

impl Sky {
    /// The sky at its start. A gateway that would see no satellite for a whole day is refused.
    /// By default a satellite has a downlink for each gateway that might see it at once, up to 16.
    pub fn new(
        constellation: Constellation,
        stations: Vec<Station>,
        downlinks: Option<u8>,
    ) -> Checked<Self> {
        let mut unseen: Vec<&Station> = stations.iter().collect();
        for minute in (0..1440).take_while(|_| !stations.is_empty()) {
            let positions = constellation.positions(Seconds(f64::from(minute) * 60.0));
            unseen.retain(|station| !positions.iter().any(|&position| station.sees(position)));
            if unseen.is_empty() {
                break;
            }
        }
        if let Some(Station { name, .. }) = unseen.first() {
            return Err(format!(
                "{name} sees no satellite in a whole day: move it, or let it use satellites that are lower in its sky"
            ));
        }
        let radii =
            constellation.positions(Seconds(0.0)).into_iter().map(|position| position.radius().0);
        let radius = Km(radii.fold(0.0, f64::max));
        let neighbours = |a: &Station| {
            let is_near = |b: &&Station| {
                a.site.position.distance(b.site.position) <= a.furthest(radius) + b.furthest(radius)
            };
            stations.iter().filter(is_near).count()
        };
        let downlinks = downlinks
            .unwrap_or_else(|| stations.iter().map(neighbours).max().unwrap_or(0).min(16) as u8);
        let uplinks = vec![Vec::new(); stations.len()];
        let mut sky = Self {
            constellation,
            stations,
            downlinks,
            second: 0,
            positions: Default::default(),
            mesh: Default::default(),
            uplinks,
            barred: Default::default(),
        };
        sky.settle();
        Ok(sky)
    }

    /// The time since the start.
    pub fn now(&self) -> Seconds {
        Seconds(self.second as f64)
    }

    /// Goes on by a second.
    pub fn step(&mut self) -> Changes {
        let moves = self.moves();
        self.second += 1;
        let changes = self.settle();
        Changes { moved: moves != self.moves(), ..changes }
    }

    /// Says which gateways cannot use which satellites. They take others at once.
    pub fn bar(&mut self, barred: BTreeSet<(usize, Sat)>) -> Changes {
        self.barred = barred;
        self.choose_uplinks(false)
    }

    fn settle(&mut self) -> Changes {
        let now = self.now();
        self.positions = self.constellation.positions(now);
        let is_period = self.second.is_multiple_of(MESH_PERIOD);
        let has_moved = self.constellation.moves(Seconds(now.0 - 1.0)) != self.moves();
        if is_period || has_moved {
            self.mesh = self.constellation.mesh(now, Seconds(now.0 + MESH_PERIOD as f64));
        }
        self.choose_uplinks(is_period || has_moved)
    }

    fn choose_uplinks(&mut self, is_new_mesh: bool) -> Changes {
        let now = self.now();
        let mut changes = Changes { routes: is_new_mesh, ..Changes::default() };
        // A link that is given up in this step still counts: it is broken only after the new is made.
        let mut loads = vec![0; self.positions.len()];
        for uplink in self.uplinks.iter().flatten() {
            loads[uplink.sat.0] += 1;
        }
        for (index, (station, uplinks)) in self.stations.iter().zip(&mut self.uplinks).enumerate() {
            let all =
                self.positions.iter().enumerate().map(|(sat, &position)| (Sat(sat), position));
            let is_new = |sat: Sat| uplinks.iter().all(|old| old.sat != sat);
            let is_free = |sat: Sat| {
                (loads[sat.0] < self.downlinks || !is_new(sat))
                    && !self.barred.contains(&(index, sat))
            };
            let sight: Vec<_> = all.filter(|&(sat, at)| station.sees(at) && is_free(sat)).collect();
            let chosen = station.choose(&self.constellation, now, &sight, uplinks);
            let new =
                chosen.iter().filter(|&&sat| is_new(sat)).inspect(|sat| loads[sat.0] += 1).count();
            if is_new_mesh || new > 0 || chosen.len() != uplinks.len() {
                let length = |sat: Sat| station.site.position.distance(self.positions[sat.0]);
                *uplinks = chosen
                    .into_iter()
                    .map(|sat| Uplink { sat, metres: length(sat).metres() })
                    .collect();
                changes.routes = true;
                changes.handovers += new as u64;
            }
        }
        changes
    }

    /// The links between satellites.
    pub fn mesh(&self) -> &Mesh {
        &self.mesh
    }

    /// A gateway's links.
    pub fn uplinks(&self, gateway: usize) -> &[Uplink] {
        &self.uplinks[gateway]
    }

    /// How often a grid's satellites have moved on.
    pub fn moves(&self) -> u64 {
        self.constellation.moves(self.now())
    }

    /// The logical location that `sat` fills, if the constellation is a grid.
    pub fn location(&self, sat: Sat) -> Option<Location> {
        let grid = self.constellation.grid.as_ref()?;
        Some(grid.moved(self.constellation.satellites[sat.0].start, self.moves()))
    }

    /// Every satellite's way to `gateway`.
    pub fn towards(&self, gateway: usize) -> Field {
        let exits: Vec<_> =
            self.uplinks[gateway].iter().map(|uplink| (uplink.sat, uplink.metres)).collect();
        match &self.constellation.grid {
            Some(grid) => self.across_grid(grid, &exits),
            None => self.mesh.towards(&exits, 1),
        }
    }

    /// Each satellite heads for the exit that is best for it, by the Datagram Routing Algorithm.
    fn across_grid(&self, grid: &PolarGrid, exits: &[(Sat, u32)]) -> Field {
        let moves = self.moves();
        let location = |sat: Sat| grid.moved(self.constellation.satellites[sat.0].start, moves);
        let way = |sat: Sat| {
            let by = |&(exit, metres): &(Sat, u32)| {
                let best = grid.best(location(sat), location(exit));
                (
                    u64::from(metres) + best.map_or(0, |best| best.metres),
                    best.map(|best| best.hops),
                    exit,
                )
            };
            let Some((metres, _, exit)) = exits.iter().map(by).min() else { return (None, sat) };
            let directions =
                grid.directions(location(sat), location(exit), 1).unwrap_or(Field::EXIT);
            (Some((metres, directions)), exit)
        };
        let (ways, exits) = self.mesh.satellites().map(way).unzip();
        Field { ways, exits }
    }

    /// The satellites by which `gateway` can reach the destination of `field`, the best first.
    pub fn entrances(&self, gateway: usize, field: &Field) -> Vec<Sat> {
        let by = |uplink: &Uplink| {
            Some((field.ways[uplink.sat.0]?.0 + u64::from(uplink.metres), uplink.sat))
        };
        let mut ways: Vec<(u64, Sat)> = self.uplinks[gateway].iter().filter_map(by).collect();
        ways.sort();
        ways.into_iter().map(|(_, sat)| sat).collect()
    }

    /// The path of a datagram from one gateway to another, with its links' lengths at `time`.
    pub fn path(&self, from: usize, to: usize, time: Seconds) -> Result<Vec<Leg>, NoPath> {
        if let Some(unseen) = [from, to].into_iter().find(|&end| self.uplinks[end].is_empty()) {
            return Err(NoPath::Unseen(self.stations[unseen].name.clone()));
        }
        let field = self.towards(to);
        let first = *self.entrances(from, &field).first().ok_or(NoPath::Split)?;
        let mut last = self.stations[from].site.position;
        let leg = |sat: Option<Sat>| {
            let far = self.stations[to].site.position;
            let next = sat.map_or(far, |sat| self.constellation.position(sat, time));
            Leg { to: sat, length: std::mem::replace(&mut last, next).distance(next) }
        };
        Ok(field.path(&self.mesh, first).map(Some).chain([None]).map(leg).collect())
    }

    /// The round trip between two gateways at `time`.
    pub fn round_trip(&self, a: usize, b: usize, time: Seconds) -> Result<Seconds, NoPath> {
        let legs = [self.path(a, b, time)?, self.path(b, a, time)?].concat();
        Ok(legs.iter().map(|leg| leg.length).sum::<Km>().delay())
    }

    /// By satellite, its entries for every satellite, from shortest paths.
    pub fn satellite_tables(&self) -> Vec<Vec<Option<Directions>>> {
        let count = self.mesh.satellites().len();
        let mut tables = vec![vec![None; count]; count];
        for destination in self.mesh.satellites() {
            let field = self.mesh.towards(&[(destination, 0)], 0);
            for sat in self.mesh.satellites().filter(|&sat| sat != destination) {
                tables[sat.0][destination.0] = field.directions(sat);
            }
        }
        tables
    }
}
