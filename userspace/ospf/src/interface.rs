//! What a router keeps for each port, and for the one neighbour there.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use ipnet::Ipv4Net;
use orbway_link::{
    earliest,
    units::{ByPriority, Endpoint, Rate},
};
use serde::{Deserialize, Serialize};

use crate::{
    Fault,
    config::Settings,
    lsa::{Header, Key, OPAQUE_OPTION, RouterId},
    packet::{Body, Description},
    plan::Contact,
};

/// What the layer below knows of a port's link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// There is none.
    #[default]
    Absent,
    /// Nothing arrives.
    #[deprecated(note = "renamed to `ReceiveFailure`")]
    Deaf,
    /// What is sent is not answered, but the neighbour may be heard.
    Unanswered,
    /// As far as is known, it works both ways.
    #[deprecated(note = "renamed to `Up`")]
    Sound,
}

// A variant cannot have an alias. So the released variants stay, and these are their names.
#[allow(deprecated, non_upper_case_globals)]
impl Condition {
    /// Nothing arrives.
    pub const ReceiveFailure: Self = Self::Deaf;
    /// As far as is known, it works both ways.
    pub const Up: Self = Self::Sound;
}

/// What is advertised of a satellite port's link, unless the link plan says otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// What paths can reserve in all, if there is a limit.
    pub capacity: Option<Rate>,
    /// What they hold.
    pub held: ByPriority,
    /// Its delay.
    pub delay: Duration,
}

/// A neighbour's state: those of section 10.1, and two for a link that works one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[allow(missing_docs, reason = "the states are the RFC's")]
pub enum State {
    Down,
    Init,
    /// This end can only receive.
    UniDirectionReceive,
    /// This end can only send.
    UniDirectionSend,
    #[serde(rename = "EXSTART")]
    ExStart,
    Exchange,
    Loading,
    Full,
}

/// What an adjacency loses when it starts over.
#[derive(Default)]
pub struct Adjacency {
    pub is_master: bool,
    /// The options, flags and sequence number of the last description that was accepted.
    pub accepted: Option<(u8, u8, u32)>,
    pub sent: Option<Description>,
    pub describe_at: Option<Instant>,
    pub summary: VecDeque<Key>,
    pub requests: BTreeMap<Key, Header>,
    /// Those of them that have been asked for, and when to ask again.
    pub asked: Option<(Vec<Key>, Instant)>,
    /// With when each was last sent.
    pub unacknowledged: BTreeMap<Key, Instant>,
    pub resend_at: Option<Instant>,
    /// What is to be sent at the next turn.
    pub updates: BTreeSet<Key>,
    pub acknowledgements: Vec<Header>,
    pub acknowledge_at: Option<Instant>,
}

pub struct Neighbor {
    pub id: RouterId,
    pub address: Ipv4Addr,
    pub state: State,
    pub since: Instant,
    pub dead_at: Instant,
    pub description_sequence: u32,
    pub crypto_sequence: u32,
    pub adjacency: Adjacency,
}

impl Neighbor {
    pub fn enter(&mut self, state: State, now: Instant) {
        if state <= State::ExStart {
            self.adjacency = Adjacency::default();
        }
        if std::mem::replace(&mut self.state, state) != state {
            self.since = now;
        }
    }

    pub fn takes(&self, key: Key) -> bool {
        let options = self.adjacency.accepted.map_or(0, |(options, ..)| options);
        !key.kind.is_opaque() || options & OPAQUE_OPTION != 0
    }
}

/// What the link plan says of a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Duty {
    /// Nothing.
    #[default]
    Free,
    /// It has no link now.
    Idle,
    /// It has this one, since then. The contact is from this port, unless that only receives.
    Linked(Contact, Instant),
}

pub struct Interface {
    pub settings: Settings,
    pub network: Ipv4Net,
    pub mtu: u16,
    pub condition: Condition,
    pub attributes: Attributes,
    pub duty: Duty,
    /// Whether its planned link has been declared not to work.
    pub has_failed: bool,
    /// Whether that link has worked since it began.
    pub has_worked: bool,
    pub neighbor: Option<Neighbor>,
    pub hello_at: Instant,
    /// When a hello last crossed the link, and when one last said that ours do.
    pub heard_at: Instant,
    pub listed_at: Instant,
    pub last_fault: Option<Fault>,
    pub outgoing: Vec<Body>,
    /// The far end that is owed a hello by another path.
    pub return_to: Option<Endpoint>,
}

impl Interface {
    pub fn new(settings: Settings, own: Endpoint, now: Instant) -> Self {
        Self {
            settings,
            network: own.address().into(),
            mtu: 1500,
            condition: Condition::Absent,
            attributes: Attributes::default(),
            duty: Duty::Free,
            has_failed: false,
            has_worked: false,
            neighbor: None,
            hello_at: now,
            heard_at: now,
            listed_at: now,
            last_fault: None,
            outgoing: Vec::new(),
            return_to: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.condition != Condition::Absent && self.duty != Duty::Idle
    }

    pub fn state(&self) -> State {
        self.neighbor.as_ref().map_or(State::Down, |neighbor| neighbor.state)
    }

    /// The far end of a satellite link.
    pub fn far_end(&self) -> Option<Endpoint> {
        if self.settings.is_satellite {
            Endpoint::at(self.neighbor.as_ref()?.address)
        } else {
            None
        }
    }

    /// The DCN repairs a satellite link's losses, so there this is only for a queue that overflowed.
    pub fn retransmit_interval(&self) -> Duration {
        Duration::from_secs(if self.settings.is_satellite { 5 } else { 2 })
    }

    /// The octets that a packet's body may have: the MTU less IP, the header and a digest.
    pub fn room(&self) -> usize {
        usize::from(self.mtu.max(576)) - 20 - 24 - 32
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = self.neighbor.iter().flat_map(|Neighbor { dead_at, adjacency, .. }| {
            let asked = adjacency.asked.as_ref().map(|asked| asked.1);
            [
                Some(*dead_at),
                adjacency.describe_at,
                asked,
                adjacency.resend_at,
                adjacency.acknowledge_at,
            ]
        });
        earliest(timers.chain([self.is_active().then_some(self.hello_at)]))
    }
}
