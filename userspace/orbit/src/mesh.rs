//! The links between satellites at one time, and shortest paths over them.

use std::{cmp::Reverse, collections::BinaryHeap};

use orbway_wire::{Port, PortSet, datagram::Hand, entry::Directions};
use serde::{Deserialize, Serialize};

use crate::PolarGrid;

/// A satellite's index in its constellation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Sat(pub usize);

/// A way from a satellite to a neighbour. They are in order round it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Direction {
    /// To the slot before, which is the satellite that follows this one.
    Up,
    /// To the next plane.
    Right,
    /// To the slot after.
    Down,
    /// To the plane before.
    Left,
}

/// Stands for whichever port of a satellite faces the gateway in question. It is the first of them.
pub const DOWNLINK: Port = Port::from_bits(5);

impl Direction {
    /// All four.
    pub const ALL: [Self; 4] = [Self::Up, Self::Right, Self::Down, Self::Left];

    /// The port that faces this way: 1 to 4.
    pub const fn port(self) -> Port {
        Port::from_bits(self as u8 + 1)
    }

    /// The way that `port` faces.
    pub fn of(port: Port) -> Option<Self> {
        Self::ALL.into_iter().find(|direction| direction.port() == port)
    }

    const fn turned(self, quarters: usize) -> Self {
        Self::ALL[(self as usize + quarters) % 4]
    }

    /// The way back.
    #[must_use]
    pub const fn opposite(self) -> Self {
        self.turned(2)
    }
}

/// A table entry. Its detour starts by the secondary direction if that is to one side, and else by
/// a side that has a link.
pub(crate) fn directions(
    primary: Direction,
    secondary: Option<Direction>,
    hops: u16,
    has_link: impl Fn(Direction) -> bool,
) -> Directions {
    let descends = secondary == Some(primary.turned(3)) || !has_link(primary.turned(1));
    Directions {
        primary: primary.port(),
        secondary: secondary.unwrap_or(primary).port(),
        hops: hops.min(u8::MAX.into()) as u8,
        hand: if descends { Hand::Descending } else { Hand::Ascending },
    }
}

/// Each satellite's links.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mesh {
    /// By satellite and direction, the neighbour and the metres to it.
    pub(crate) links: Vec<[Option<(Sat, u32)>; 4]>,
    /// By satellite, the direction whose link crosses a polar grid's seam.
    pub(crate) twisted: Vec<Option<Direction>>,
}

/// The way of every satellite to one destination.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Field {
    /// By satellite: the metres left, and its table entry. `None` where there is no path.
    pub ways: Vec<Option<(u64, Directions)>>,
    /// By satellite, the one where its path leaves the mesh.
    pub exits: Vec<Sat>,
}

impl Mesh {
    /// That of `grid`, after its satellites have moved on so many times.
    pub fn of_grid(grid: &PolarGrid, moves: u64) -> Self {
        let back = u64::from(grid.per_plane()) - moves % u64::from(grid.per_plane());
        let links = |start| {
            Direction::ALL.map(|direction| {
                let (next, metres) = grid.step(grid.moved(start, moves), direction)?;
                Some((Sat(grid.index(grid.moved(next, back))), metres))
            })
        };
        let twisted = |start| Direction::ALL.into_iter().find(|&way| grid.crosses_seam(start, way));
        Self {
            links: grid.locations().map(links).collect(),
            twisted: grid.locations().map(twisted).collect(),
        }
    }

    /// Every satellite.
    pub fn satellites(&self) -> impl ExactSizeIterator<Item = Sat> + Clone + use<> {
        (0..self.links.len()).map(Sat)
    }

    /// The neighbour of `sat` in `direction`.
    pub fn neighbour(&self, sat: Sat, direction: Direction) -> Option<Sat> {
        self.links[sat.0][direction as usize].map(|(neighbour, _)| neighbour)
    }

    /// The links of `sat`, with the metres that routing takes them to have.
    pub fn links(&self, sat: Sat) -> impl Iterator<Item = (Direction, Sat, u32)> + use<> {
        let links = Direction::ALL.into_iter().zip(self.links[sat.0]);
        links.filter_map(|(direction, link)| link.map(|(to, metres)| (direction, to, metres)))
    }

    /// The ports of `sat` whose far satellites have their ports the other way round.
    pub fn twisted(&self, sat: Sat) -> PortSet {
        self.twisted.get(sat.0).into_iter().flatten().map(|direction| direction.port()).collect()
    }

    /// Whether the same pairs are linked in both.
    pub fn has_links_of(&self, other: &Self) -> bool {
        let agree =
            |sat| Direction::ALL.map(|way| self.neighbour(sat, way) == other.neighbour(sat, way));
        self.links.len() == other.links.len()
            && self.satellites().all(|sat| agree(sat) == [true; 4])
    }

    /// Shortest paths to a destination that is so many metres and links beyond each of `exits`.
    pub fn towards(&self, exits: &[(Sat, u32)], beyond: u16) -> Field {
        // Metres, hops, exit and first step.
        let mut best = vec![(u64::MAX, 0, Sat(0), None::<Direction>); self.links.len()];
        let mut queue = BinaryHeap::new();
        for &(exit, metres) in exits {
            best[exit.0] = (metres.into(), beyond, exit, None);
            queue.push(Reverse((u64::from(metres), exit)));
        }
        while let Some(Reverse((metres, sat))) = queue.pop() {
            let (least, hops, exit, _) = best[sat.0];
            if metres != least {
                continue;
            }
            for (direction, next, length) in self.links(sat) {
                let metres = metres + u64::from(length.max(1));
                if metres < best[next.0].0 {
                    best[next.0] = (metres, hops + 1, exit, Some(direction.opposite()));
                    queue.push(Reverse((metres, next)));
                }
            }
        }
        let way = |sat: Sat| {
            let (metres, hops, _, primary) = Some(best[sat.0]).filter(|way| way.0 != u64::MAX)?;
            let Some(primary) = primary else { return Some((metres, Field::EXIT)) };
            let nearer =
                self.links(sat).filter(|&(way, to, _)| way != primary && best[to.0].0 < metres);
            let secondary = nearer.min_by_key(|&(_, to, length)| best[to.0].0 + u64::from(length));
            let has_link = |direction| self.neighbour(sat, direction).is_some();
            Some((metres, directions(primary, secondary.map(|(way, ..)| way), hops, has_link)))
        };
        Field {
            ways: self.satellites().map(way).collect(),
            exits: best.iter().map(|&(_, _, exit, _)| exit).collect(),
        }
    }
}

impl Field {
    /// The entry of a satellite where a path leaves the mesh.
    pub const EXIT: Directions = Directions { hops: 1, ..Directions::plain(DOWNLINK, DOWNLINK) };

    /// The table entry of `sat`.
    pub fn directions(&self, sat: Sat) -> Option<Directions> {
        self.ways.get(sat.0)?.map(|(_, directions)| directions)
    }

    /// The satellites from `from` to the exit, by their primary directions.
    pub fn path<'a>(&'a self, mesh: &'a Mesh, from: Sat) -> impl Iterator<Item = Sat> + 'a {
        std::iter::successors(Some(from), |&sat| {
            mesh.neighbour(sat, Direction::of(self.directions(sat)?.primary)?)
        })
    }
}
