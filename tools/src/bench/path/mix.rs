//! The packets that are sent.

use std::{fmt, net::Ipv4Addr};

use clap::ValueEnum;
use orbway_packet::{Addresses, IpPacket};
use orbway_wire::ethernet;
use serde::Serialize;

use crate::{bench::veth::MAC, output::word};

pub const SOURCE: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
pub const DESTINATION: Ipv4Addr = Ipv4Addr::new(198, 18, 2, 2);
/// Those of IPv4 and UDP.
const HEADERS_LEN: usize = 28;
/// No two neighbouring octets are alike, so a payload that was shifted does not pass for whole.
const PAYLOAD: [u8; 1500 - HEADERS_LEN] = {
    let mut octets = [0; _];
    let mut index = 0;
    while index < octets.len() {
        octets[index] = (index % 251) as u8;
        index += 1;
    }
    octets
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Mix {
    /// IP packets of 46 octets
    Small,
    /// Seven of 46 octets, four of 576 and one of 1,500, interleaved
    Imix,
    /// IP packets of 1,500 octets
    Large,
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word(self))
    }
}

impl Mix {
    /// The lengths of its IP packets, which repeat.
    fn lengths(self) -> &'static [usize] {
        match self {
            Self::Small => &[46],
            Self::Imix => &[46, 576, 46, 46, 576, 46, 1500, 46, 576, 46, 46, 576],
            Self::Large => &[1500],
        }
    }

    pub fn mean_length(self) -> f64 {
        self.lengths().iter().sum::<usize>() as f64 / self.lengths().len() as f64
    }

    pub fn longest(self) -> usize {
        self.lengths().iter().copied().max().unwrap_or(0)
    }

    /// The Ethernet frames of one cycle, in a UDP flow that only `core` sends.
    pub fn frames(self, core: usize) -> Vec<Vec<u8>> {
        let frame = |&length: &usize| {
            let addresses = Addresses::V4 { source: SOURCE, destination: DESTINATION };
            let udp =
                IpPacket::udp(addresses, 50_000 + core as u16, 9, &PAYLOAD[..length - HEADERS_LEN]);
            // A payload that fits an Ethernet frame is never refused.
            udp.to_frame(orbway_wire::Mac([2, 0, 0, 0, 0, 2]), MAC).unwrap_or_default()
        };
        self.lengths().iter().map(frame).collect()
    }

    /// Whether `frame` has the length and the payload of one of its packets.
    pub fn contains(self, frame: &[u8]) -> bool {
        frame.get(ethernet::HEADER_LEN + HEADERS_LEN..).is_some_and(|payload| {
            self.lengths().contains(&(HEADERS_LEN + payload.len())) && PAYLOAD.starts_with(payload)
        })
    }
}
