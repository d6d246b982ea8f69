//! Who a message is for within a node.

/// The number of a service, as a message has it. It may be one that only a later release knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Service(pub u8);

/// The services that there are, with their numbers on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServiceKind {
    /// A satellite's table entries, for its successor.
    Handover = 1,
    /// A control request from another node.
    Request = 2,
    /// The answer to one.
    Answer = 3,
    /// For the Active Peer Register.
    Register = 4,
    /// From the register, for a peer gateway.
    PeerGateway = 5,
    /// An OSPF packet.
    Ospf = 6,
    /// A link plan, or if empty a request for it.
    LinkPlan = 7,
    /// An LDP PDU.
    Ldp = 8,
    /// For multicast routing.
    Multicast = 9,
}

impl ServiceKind {
    const ALL: [Self; 9] = [
        Self::Handover,
        Self::Request,
        Self::Answer,
        Self::Register,
        Self::PeerGateway,
        Self::Ospf,
        Self::LinkPlan,
        Self::Ldp,
        Self::Multicast,
    ];

    /// Its number.
    pub const fn service(self) -> Service {
        Service(self as u8)
    }
}

impl Service {
    /// Which it is, if this release knows it.
    pub fn kind(self) -> Option<ServiceKind> {
        ServiceKind::ALL.into_iter().find(|kind| kind.service() == self)
    }
}
