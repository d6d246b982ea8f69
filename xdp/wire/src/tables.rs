//! The forwarding tables. Most are arrays in a single map value that the daemon maps into its
//! memory: a program reaches any entry by adding an offset, and the daemon changes it with a store.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{
    Port, PortSet,
    entry::{Directions, Entry, NextHop, Pace, Replication, Station, Swap},
    fecf::Codes,
    fib::{NextHopSlot, Roots},
    ip::{Address, Family},
    mailbox::Outbox,
    shared::Shared,
};

const SELECTORS: usize = 1 << 16;
const INTERFACE_BITS: u32 = 10;

/// The most neighbours that XDP knows. The kernel forwards to any others.
pub const NEIGHBOURS: usize = 8192;
/// The most groups that a gateway sends into sessions.
pub const GROUPS: usize = 4096;

/// Every table that is indexed by a small number. All zeroes is a valid, empty value.
#[repr(C)]
pub struct Tables {
    /// Where IP lookups start.
    pub fib: Entry<Roots>,
    /// The satellite ports.
    pub satellite: Entry<PortSet>,
    /// The satellite ports that can send.
    pub satellite_up: Entry<PortSet>,
    /// Those of them that the express path may use: it keeps no queue, writes no DCN segment and
    /// does not know of [`Self::egress_program`].
    pub express: Entry<PortSet>,
    /// [`Compass::grid`](crate::datagram::Compass::grid).
    pub grid: Entry<PortSet>,
    /// [`Compass::twisted`](crate::datagram::Compass::twisted).
    pub twisted: Entry<PortSet>,
    /// The ports that have a [`Pace`], and so a virtual queue.
    pub metered: Entry<PortSet>,
    /// The ports that run generic XDP.
    pub generic: Entry<PortSet>,
    /// Whether every port runs the egress program. Then that program writes all link headers, so
    /// that frame counts are given in the order in which frames leave.
    pub egress_program: Entry<bool>,
    /// By port number.
    pub ports: [Ends; Port::COUNT],
    /// By port number.
    pub outboxes: [Outbox; Port::COUNT],
    /// For the FECF, if frames have one.
    pub fecf: Codes,
    /// By [`interface_slot`].
    pub interfaces: [Entry<Port>; 1 << INTERFACE_BITS],
    /// By [`NextHopSlot`].
    pub next_hops: [Entry<NextHop>; NextHopSlot::COUNT],
    /// The LFIB, by incoming label.
    pub labels: [Entry<Option<Swap>>; SELECTORS],
    /// By destination node.
    pub destinations: [Entry<Option<Directions>>; SELECTORS],
    /// By session id.
    pub sessions: [Entry<Option<Replication>>; SELECTORS],
}

/// The two ends of a port's link.
#[repr(C, align(32))]
pub struct Ends {
    /// This end.
    pub own: Entry<Station>,
    /// A satellite port's [`LinkStart`](crate::frame::LinkStart).
    pub link_start: [Shared<u64>; 2],
    /// Its rate, if it is one of [`Tables::metered`].
    pub pace: Entry<Pace>,
}

/// Where an interface's port number is in [`Tables::interfaces`]. The loader picks a multiplier
/// that gives each of its interfaces a slot of its own, which spares each packet a hash map lookup.
#[inline(always)]
pub const fn interface_slot(ifindex: u32, multiplier: u32) -> usize {
    (ifindex.wrapping_mul(multiplier) >> (32 - INTERFACE_BITS)) as usize
}

/// The key of one of a port's devices in the device map.
///
/// Generic XDP can neither grow a packet nor give each copy its own memory, so a generic port is
/// fronted by an adapter: a veth pair whose inner end runs native XDP.
#[derive(Clone, Copy, Debug)]
pub enum Device {
    /// What sends by the port: its interface, or its adapter's inner end.
    Output(Port),
    /// The adapter's outer end. What it sends arrives in native XDP.
    Adapter(Port),
    /// The interface behind an adapter.
    Interface(Port),
}

impl Device {
    /// The size of the device map.
    pub const COUNT: usize = 3 * Port::COUNT;
    /// What leads to the slow path. The host interface needs no adapter, so its place is free.
    pub const SLOW_PATH: Self = Self::Adapter(Port::HOST);

    /// Its key there.
    #[inline(always)]
    pub const fn key(self) -> u32 {
        (match self {
            Self::Output(port) => port.index(),
            Self::Adapter(port) => port.index() + Port::COUNT,
            Self::Interface(port) => port.index() + 2 * Port::COUNT,
        }) as u32
    }
}

/// Finds the MAC address of a host on a ground link.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct NeighbourKey {
    address: Address,
    port: u32,
    family: u32,
}

impl NeighbourKey {
    /// The key of `address` on the link of `port`.
    #[inline(always)]
    pub const fn new(port: Port, family: Family, address: Address) -> Self {
        Self { address, port: port.number() as u32, family: family as u32 }
    }
}

/// Finds the session that carries a group's packets.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct GroupKey {
    /// The group. IPv4 and IPv6 groups differ in their first four bits.
    pub group: Address,
    /// The sender, or zero for any.
    pub source: Address,
}
