//! The two messages that BGP-S adds. Their sender and receiver are the session's two ends.

use std::{net::IpAddr, time::Duration};

use bytes::{Buf, BufMut};
use ipnet::IpNet;
use orbway_routes::Prefix;

use super::{get_address, put_address};

/// Asks for the delay from the receiver to a network, or to the receiver's own address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Poll {
    /// When it was made, in microseconds of its sender's clock.
    pub timestamp: u64,
    /// The network.
    pub network: Prefix,
}

/// The answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay {
    /// What was asked.
    pub poll: Poll,
    /// The element of the network that answered, and the delay to it one way.
    pub measured: Option<(IpAddr, Duration)>,
}

impl Poll {
    fn take(input: &mut &[u8]) -> Option<Self> {
        let timestamp = input.try_get_u64().ok()?;
        let address = get_address(input)?;
        Some(Self {
            timestamp,
            network: Prefix::covering(IpNet::new(address, input.try_get_u8().ok()?).ok()?),
        })
    }

    pub(super) fn decode(mut body: &[u8]) -> Option<Self> {
        let poll = Self::take(&mut body)?;
        body.is_empty().then_some(poll)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.timestamp);
        put_address(out, self.network.net().addr());
        out.push(self.network.net().prefix_len());
    }
}

impl Delay {
    pub(super) fn decode(mut body: &[u8]) -> Option<Self> {
        let poll = Poll::take(&mut body)?;
        let measured = match body {
            [] => None,
            _ => Some((
                get_address(&mut body)?,
                Duration::from_micros(body.try_get_u32().ok()?.into()),
            )),
        };
        body.is_empty().then_some(Self { poll, measured })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.poll.encode(out);
        if let Some((element, delay)) = self.measured {
            put_address(out, element);
            out.put_u32(delay.as_micros().try_into().unwrap_or(u32::MAX));
        }
    }
}
