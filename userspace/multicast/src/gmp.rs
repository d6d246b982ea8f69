//! The group management protocols on the wire: IGMPv1 to v3 (RFC 2236, 3376), MLDv1 and v2 (RFC 3810).

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use bytes::Buf;
use etherparse::{IpNumber, NetSlice, SlicedPacket, checksum::Sum16BitWords};
use orbway_wire::Mac;

/// A packet from a host or another router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// Its sender.
    pub from: IpAddr,
    /// What it says.
    pub body: Body,
}

/// What a packet says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// A router asks who listens.
    Query,
    /// A host of IGMPv1, IGMPv2 or MLDv1 listens to a group.
    Joined(IpAddr),
    /// It no longer does.
    Left(IpAddr),
    /// A host of IGMPv3 or MLDv2 tells of its groups.
    Report(Vec<Record>),
}

/// What a host says of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// 1 is include, 2 is exclude, 3 and 4 change to those, 5 allows and 6 blocks sources.
    pub kind: u8,
    /// The group.
    pub group: IpAddr,
    /// The sources.
    pub sources: Vec<IpAddr>,
}

/// A query to send, of IGMPv3 or MLDv2. Older hosts answer it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    /// The port's address, which tells the IP version.
    pub from: IpAddr,
    /// The one group that it is about, if any.
    pub group: Option<IpAddr>,
    /// How long hosts may take, up to 12.7 s.
    pub response: Duration,
    /// The time between general queries, up to 127 s.
    pub interval: Duration,
}

fn checksum(parts: &[&[u8]]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(&parts.concat()).ones_complement().to_ne_bytes()
}

/// What ICMPv6's checksum covers besides the message.
fn pseudo_header([from, to]: [Ipv6Addr; 2], length: usize) -> Vec<u8> {
    [
        &from.octets()[..],
        &to.octets(),
        &(length as u32).to_be_bytes(),
        &[0, 0, 0, IpNumber::IPV6_ICMP.0],
    ]
    .concat()
}

fn address(bytes: &mut &[u8], is_v4: bool) -> Option<IpAddr> {
    Some(if is_v4 {
        IpAddr::V4(bytes.try_get_u32().ok()?.into())
    } else {
        IpAddr::V6(bytes.try_get_u128().ok()?.into())
    })
}

fn records(message: &[u8], is_v4: bool) -> Option<Vec<Record>> {
    let mut bytes = message.get(8..)?;
    let record = |_| {
        let (kind, spare_words, count) =
            (bytes.try_get_u8().ok()?, bytes.try_get_u8().ok()?, bytes.try_get_u16().ok()?);
        let group = address(&mut bytes, is_v4)?;
        let sources = (0..count).map(|_| address(&mut bytes, is_v4)).collect::<Option<_>>()?;
        bytes.split_off(..4 * usize::from(spare_words))?;
        Some(Record { kind, group, sources })
    };
    (0..message.get(6..)?.try_get_u16().ok()?).map(record).collect()
}

impl Packet {
    /// The IGMP or MLD in an Ethernet frame, if it is whole and was sent on this link.
    pub fn read(frame: &[u8]) -> Option<Self> {
        let sliced =
            SlicedPacket::from_ethernet(frame).ok().filter(|sliced| sliced.link_exts.is_empty())?;
        let payload = sliced.ip_payload().filter(|payload| !payload.fragmented)?;
        let message = payload.payload;
        let (from, ttl, covered) = match (sliced.net.as_ref()?, payload.ip_number) {
            (NetSlice::Ipv4(ip), IpNumber::IGMP) => {
                (IpAddr::V4(ip.header().source_addr()), ip.header().ttl(), Vec::new())
            }
            (NetSlice::Ipv6(ip), IpNumber::IPV6_ICMP) => {
                let ends = [ip.header().source_addr(), ip.header().destination_addr()];
                let from = Some(ends[0])
                    .filter(|from| from.is_unicast_link_local() || from.is_unspecified())?;
                (from.into(), ip.header().hop_limit(), pseudo_header(ends, message.len()))
            }
            _ => return None,
        };
        if ttl != 1 || checksum(&[&covered, message]) != [0; 2] {
            return None;
        }
        let is_v4 = from.is_ipv4();
        let group = || address(&mut message.get(if is_v4 { 4.. } else { 8.. })?, is_v4);
        let body = match (is_v4, message.first()?) {
            (true, 0x11) | (false, 130) => group().map(|_| Body::Query)?,
            (true, 0x12 | 0x16) | (false, 131) => Body::Joined(group()?),
            (true, 0x17) | (false, 132) => Body::Left(group()?),
            (true, 0x22) | (false, 143) => Body::Report(records(message, is_v4)?),
            _ => return None,
        };
        Some(Self { from, body })
    }
}

impl Query {
    /// Its Ethernet frame, from `mac`.
    pub fn frame(&self, mac: Mac) -> Vec<u8> {
        const ROBUSTNESS: u8 = 2;
        let tail = [ROBUSTNESS, self.interval.as_secs() as u8, 0, 0];
        match self.from {
            IpAddr::V4(from) => {
                let group =
                    if let Some(IpAddr::V4(group)) = self.group { Some(group) } else { None };
                let to = group.unwrap_or(Ipv4Addr::new(224, 0, 0, 1)).octets();
                let start = [0x11, (self.response.as_millis() / 100) as u8];
                let rest = [group.map_or([0; 4], |group| group.octets()), tail].concat();
                let fixed = [0x46, 0xC0, 0, 36, 0, 0, 0x40, 0, 1, IpNumber::IGMP.0];
                let ends = [from.octets(), to, /* router alert */ [0x94, 4, 0, 0]].concat();
                let ethernet =
                    [&[1, 0, 0x5E, to[1] & 0x7F, to[2], to[3]][..], &mac.0, &[0x08, 0]].concat();
                [
                    &ethernet[..],
                    &fixed,
                    &checksum(&[&fixed, &ends]),
                    &ends,
                    &start,
                    &checksum(&[&start, &rest]),
                    &rest,
                ]
                .concat()
            }
            IpAddr::V6(from) => {
                let group =
                    if let Some(IpAddr::V6(group)) = self.group { Some(group) } else { None };
                let to = group.unwrap_or(Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 0, 0, 1));
                let response = (self.response.as_millis() as u16).to_be_bytes();
                let rest =
                    [&response[..], &[0; 2], &group.map_or([0; 16], |group| group.octets()), &tail]
                        .concat();
                let sum = checksum(&[&pseudo_header([from, to], 28), &[130, 0], &rest]);
                let ethernet =
                    [&[0x33, 0x33][..], &to.octets()[12..], &mac.0, &[0x86, 0xDD]].concat();
                let router_alert = [IpNumber::IPV6_ICMP.0, 0, 5, 2, 0, 0, 1, 0];
                let ip = [
                    &[0x6C, 0, 0, 0, 0, 36, 0, 1][..],
                    &from.octets(),
                    &to.octets(),
                    &router_alert,
                ]
                .concat();
                [&ethernet[..], &ip, &[130, 0], &sum, &rest].concat()
            }
        }
    }
}
