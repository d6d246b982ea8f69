//! Many routes at once, and their encoding on the control socket and in the state file.
//!
//! The encoding is a 32-bit little-endian length, that many octets of JSON listing the targets,
//! then each route: a 16-bit little-endian index into that list, the IP version, the prefix length
//! and as many address octets as the length covers.

use std::{collections::HashMap, net::IpAddr};

use ipnet::IpNet;

use crate::{Prefix, Target};

/// The most IPv4 prefixes that a gateway holds.
pub const MAX_IPV4: usize = 4_000_000;
/// The most IPv6 prefixes that a gateway holds.
pub const MAX_IPV6: usize = 1_000_000;
/// The most distinct targets that a gateway's routes have.
pub const MAX_TARGETS: usize = orbway_wire::fib::NextHopSlot::COUNT - 1;

/// A list of routes that stores each distinct target once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteSet {
    targets: Vec<Target>,
    indices: HashMap<Target, u16>,
    routes: Vec<(Prefix, u16)>,
}

/// More targets than a gateway has next-hop slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("more than {MAX_TARGETS} distinct targets, which is the limit")]
pub struct TooManyTargets;

/// Bytes that are not an encoded [`RouteSet`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the list of routes is damaged")]
pub struct DecodeError;

impl RouteSet {
    /// The set of `routes`.
    pub fn collect(
        routes: impl IntoIterator<Item = (Prefix, Target)>,
    ) -> Result<Self, TooManyTargets> {
        let mut set = Self::default();
        routes.into_iter().try_for_each(|(prefix, target)| set.push(prefix, target))?;
        Ok(set)
    }

    /// Appends a route.
    pub fn push(&mut self, prefix: Prefix, target: Target) -> Result<(), TooManyTargets> {
        let index = match self.routes.last() {
            // Neighbouring routes mostly share their target, and hashing one is slow.
            Some(&(_, last)) if self.targets[usize::from(last)] == target => last,
            _ => self.index_of(target)?,
        };
        self.routes.push((prefix, index));
        Ok(())
    }

    fn index_of(&mut self, target: Target) -> Result<u16, TooManyTargets> {
        if let Some(&index) = self.indices.get(&target) {
            return Ok(index);
        }
        if self.targets.len() == MAX_TARGETS {
            return Err(TooManyTargets);
        }
        let index = self.targets.len() as u16;
        self.targets.push(target);
        self.indices.insert(target, index);
        Ok(index)
    }

    /// How many routes there are.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// The distinct targets.
    pub fn targets(&self) -> &[Target] {
        &self.targets
    }

    /// The routes in order, each with the index of its target in [`Self::targets`].
    pub fn indexed(&self) -> impl ExactSizeIterator<Item = (Prefix, usize)> + Clone {
        self.routes.iter().map(|&(prefix, index)| (prefix, usize::from(index)))
    }

    /// The routes in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Prefix, Target)> + Clone {
        self.indexed().map(|(prefix, index)| (prefix, self.targets[index]))
    }

    /// Appends the encoding to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let targets = serde_json::json!(self.targets).to_string();
        out.extend((targets.len() as u32).to_le_bytes());
        out.extend(targets.as_bytes());
        for &(prefix, index) in &self.routes {
            let length = prefix.net().prefix_len();
            let octets = usize::from(length.div_ceil(8));
            out.extend(index.to_le_bytes());
            out.extend([if prefix.is_ipv4() { 4 } else { 6 }, length]);
            match prefix.net().addr() {
                IpAddr::V4(address) => out.extend(&address.octets()[..octets]),
                IpAddr::V6(address) => out.extend(&address.octets()[..octets]),
            }
        }
    }

    /// The set that `bytes` encode.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        Self::try_decode(bytes).ok_or(DecodeError)
    }

    fn try_decode(bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (targets, mut rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        let mut set = Self::default();
        for target in serde_json::from_slice::<Vec<Target>>(targets).ok()? {
            set.index_of(target).ok().filter(|&new| usize::from(new) + 1 == set.targets.len())?;
        }
        while !rest.is_empty() {
            let (&[low, high, version, length], after) = rest.split_first_chunk()?;
            let (given, after) = after.split_at_checked(length.div_ceil(8).into())?;
            let mut octets = [0; 16];
            octets.get_mut(..given.len())?.copy_from_slice(given);
            let address = match version {
                4 => IpAddr::from(*octets.first_chunk::<4>()?),
                6 => IpAddr::from(octets),
                _ => return None,
            };
            let index = u16::from_le_bytes([low, high]);
            set.targets.get(usize::from(index))?;
            set.routes.push((IpNet::new(address, length).ok()?.try_into().ok()?, index));
            rest = after;
        }
        Some(set)
    }
}

#[cfg(test)]
mod tests {
    use orbway_wire::NodeId;

    use super::*;

    #[test]
    fn the_encoding_is_stable_and_round_trips() {
        let mut set = RouteSet::default();
        set.push("198.18.0.0/15".parse().unwrap(), Target::Node(NodeId(7))).unwrap();
        set.push("::/0".parse().unwrap(), Target::Blackhole).unwrap();
        let mut bytes = Vec::new();
        set.encode(&mut bytes);
        assert_eq!(
            bytes,
            b"\x18\0\0\0[{\"node\":7},\"blackhole\"]\0\0\x04\x0f\xc6\x12\x01\0\x06\0"
        );
        assert_eq!(RouteSet::decode(&bytes), Ok(set));
        assert_eq!(RouteSet::decode(&bytes[..bytes.len() - 1]), Err(DecodeError));
    }
}
