//! Numbers that must not be mixed.

/// A satellite's or gateway's address in the satellite network: 1 to 65,534.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u16);

impl NodeId {
    /// No node. In the destination table its entry serves every node that has none of its own.
    pub const DEFAULT: Self = Self(0);
    /// Every node.
    pub const ALL: Self = Self(0xFFFF);
}

/// The selector of a frame in label mode. It has meaning on one node only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u16);

impl Label {
    /// The label of a path's last link: the node that receives it takes the packet out.
    pub const DELIVER: Self = Self(0xFFFF);
}

/// The selector of a frame in multicast mode: one source's tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub u16);

/// A node's own number for a signalled path that starts there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "std", derive(serde::Serialize, serde::Deserialize))]
pub struct TunnelId(pub u16);

/// Where a label's, destination's or session's counters are. At the origin it is also the flow id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathSlot(pub u16);

impl PathSlot {
    /// Takes the counts of test packets, and is never read.
    pub const SCRATCH: Self = Self(0);
    /// Counts frames that arrive with [`Label::DELIVER`].
    pub const DELIVER: Self = Self(1);
}

/// One of a node's ports. Operators number theirs from 1 to 31.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(u8);

impl Port {
    /// How many port numbers there are, the host's included.
    pub const COUNT: usize = 32;
    /// The virtual interface to the node's own IP stack.
    pub const HOST: Self = Self(0);

    /// The port in the low five bits.
    #[inline(always)]
    pub const fn from_bits(bits: u8) -> Self {
        Self(bits % Self::COUNT as u8)
    }

    /// The port's number.
    #[inline(always)]
    pub const fn number(self) -> u8 {
        self.0
    }

    /// An index that is in bounds for any table of [`Self::COUNT`] entries.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }
}

/// A set of ports; for a multicast session, its direction flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortSet(pub u32);

impl PortSet {
    /// Whether `port` is in the set.
    #[inline(always)]
    pub const fn contains(self, port: Port) -> bool {
        self.0 >> port.index() & 1 == 1
    }

    /// The set with `port` put in or taken out.
    #[must_use]
    pub const fn with(self, port: Port, present: bool) -> Self {
        Self(self.0 & !(1 << port.index()) | (present as u32) << port.index())
    }

    /// The ports that are in both sets.
    #[inline(always)]
    #[must_use]
    pub const fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The ports that are not in `other`.
    #[inline(always)]
    #[must_use]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Whether it has no port.
    #[inline(always)]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its port, if it has exactly one.
    #[inline(always)]
    pub const fn only(self) -> Option<Port> {
        if self.0 == 0 || self.0 & (self.0 - 1) != 0 {
            return None;
        }
        // BPF has no instruction that finds a set bit.
        Some(Port::from_bits((self.0 - 1).count_ones() as u8))
    }

    /// The ports in ascending order.
    pub fn iter(self) -> impl Iterator<Item = Port> {
        (0..Port::COUNT as u8).map(Port).filter(move |&port| self.contains(port))
    }
}

impl FromIterator<Port> for PortSet {
    fn from_iter<I: IntoIterator<Item = Port>>(ports: I) -> Self {
        ports.into_iter().fold(Self::default(), |set, port| set.with(port, true))
    }
}
