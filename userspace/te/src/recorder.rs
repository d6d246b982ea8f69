//! The last OSPF and LDP messages that a node sent and received.

use std::{collections::VecDeque, net::Ipv4Addr};

use orbway_ospf::plan::Time;
use serde::{Deserialize, Serialize};

/// The octets that are kept of hellos, and of the rest, which hellos would otherwise push out.
const ROOM: [usize; 2] = [2 << 10, 64 << 10];

/// One message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Recorded {
    /// When it came or went.
    pub time: Time,
    /// Its sender and its receiver.
    pub addresses: [Ipv4Addr; 2],
    /// Whether it is an LDP PDU, and not an OSPF packet.
    pub is_ldp: bool,
    /// The message.
    pub bytes: Vec<u8>,
}

/// Keeps them.
#[derive(Default)]
pub struct Recorder {
    /// Each with its octets, and each message with its number.
    kept: [(usize, VecDeque<(u64, Recorded)>); 2],
    count: u64,
}

impl Recorder {
    pub(crate) fn record(&mut self, message: Recorded) {
        let which = usize::from(message.is_ldp || message.bytes.get(1) != Some(&1));
        let (octets, messages) = &mut self.kept[which];
        *octets += message.bytes.len() + size_of::<Recorded>();
        self.count += 1;
        messages.push_back((self.count, message));
        while *octets > ROOM[which]
            && let Some((_, oldest)) = messages.pop_front()
        {
            *octets -= oldest.bytes.len() + size_of::<Recorded>();
        }
    }

    /// All, the oldest first.
    pub fn messages(&self) -> Vec<Recorded> {
        let mut all: Vec<_> = self.kept.iter().flat_map(|(_, messages)| messages).collect();
        all.sort_by_key(|(number, _)| number);
        all.into_iter().map(|(_, message)| message.clone()).collect()
    }
}
