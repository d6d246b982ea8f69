//! What routing and signalling both say of links.

use std::{
    fmt,
    iter::Sum,
    net::Ipv4Addr,
    ops::{Add, Sub},
};

use orbway_wire::{NodeId, Port};
use serde::{Deserialize, Serialize};

/// One end of a satellite link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Endpoint {
    /// Its node.
    pub node: NodeId,
    /// Its port there.
    pub port: Port,
}

/// What stands for a node where OSPF and LDP want an IPv4 address: `0.0.` and its id.
pub fn node_address(node: NodeId) -> Ipv4Addr {
    u32::from(node.0).into()
}

/// The node that [`node_address`] gives `address`.
pub fn node_at(address: Ipv4Addr) -> Option<NodeId> {
    let id = u16::try_from(address.to_bits()).ok().map(NodeId);
    id.filter(|&id| id != NodeId::DEFAULT && id != NodeId::ALL)
}

impl Endpoint {
    /// What stands for it where an IPv4 address is wanted: the port, 0, and the node's id.
    pub fn address(self) -> Ipv4Addr {
        (u32::from(self.port.number()) << 24 | u32::from(self.node.0)).into()
    }

    /// The endpoint that has `address`.
    pub fn at(address: Ipv4Addr) -> Option<Self> {
        let number = address.octets()[0];
        let node = node_at((address.to_bits() & 0xFF_FFFF).into())?;
        (1..Port::COUNT as u8)
            .contains(&number)
            .then(|| Self { node, port: Port::from_bits(number) })
    }
}

/// A bandwidth. It is kept in whole kilobits a second, so that sums are exact, and written in megabits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Rate(pub u64);

impl Rate {
    /// None at all.
    pub const ZERO: Self = Self(0);
    /// The most that a link can have.
    pub const MAX: Self = Self(10_000_000_000);
    /// The earlier name of [`Self::MAX`].
    #[deprecated(note = "renamed to `MAX`")]
    pub const MOST: Self = Self::MAX;

    /// In megabits a second.
    pub fn mbps(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    /// In octets a second, as OSPF and LDP have it.
    pub fn to_wire(self) -> f32 {
        (self.0 * 125) as f32
    }

    /// From that.
    pub fn from_wire(octets: f32) -> Self {
        Self((f64::from(octets) / 125.0).round().min(Self::MAX.0 as f64) as u64)
    }

    /// Whether it is at least `need`, but for what the wire's 24 bits of precision lose.
    pub fn covers(self, need: Self) -> bool {
        self.0 + (need.0 >> 22) >= need.0
    }
}

impl TryFrom<f64> for Rate {
    type Error = String;

    fn try_from(mbps: f64) -> Result<Self, String> {
        if mbps == 0.0 || (0.001..=Self::MAX.mbps()).contains(&mbps) {
            Ok(Self((mbps * 1000.0).round() as u64))
        } else {
            Err(format!("a bandwidth of {mbps} Mbit/s is not between 0.001 and 10000000"))
        }
    }
}

impl From<Rate> for f64 {
    fn from(rate: Rate) -> Self {
        rate.mbps()
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} Mbit/s", self.mbps())
    }
}

impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

/// It stops at zero.
impl Sub for Rate {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

/// A path's claim to bandwidth: 0 is the strongest and 7 the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct Priority(u8);

impl Priority {
    /// How many there are.
    pub const COUNT: usize = 8;
    /// The one that displaces no other.
    pub const WEAKEST: Self = Self(7);

    /// An index that is in bounds for any table of [`Self::COUNT`] entries.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl Default for Priority {
    fn default() -> Self {
        Self(4)
    }
}

impl TryFrom<u8> for Priority {
    type Error = String;

    fn try_from(number: u8) -> Result<Self, String> {
        (number <= 7).then_some(Self(number)).ok_or(format!("the priority {number} is not 0 to 7"))
    }
}

impl From<Priority> for u8 {
    fn from(priority: Priority) -> Self {
        priority.0
    }
}

/// By [`Priority`], a bandwidth that paths of that priority or a stronger one hold, or leave.
pub type ByPriority = [Rate; Priority::COUNT];
