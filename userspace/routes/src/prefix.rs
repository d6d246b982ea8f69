//! A prefix that is known to have no host bits set.

use std::{fmt, net::IpAddr, str::FromStr};

use ipnet::IpNet;
use orbway_wire::ip::Family;
use serde::{Deserialize, Serialize};

/// An IPv4 or IPv6 network. Ordered by family, then address, then length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Prefix(IpNet);

/// Text that is not a prefix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PrefixError {
    /// Its address cannot be read.
    #[error("`{0}` is not a prefix, such as 198.18.1.0/24 or 2001:db8::/32")]
    Address(String),
    /// Its length or netmask cannot be read.
    #[error("`{0}` has an impossible length or netmask")]
    Length(String),
    /// It could mean the network or the host.
    #[error("{0} has host bits set: write {network} for the network or {host} for the host",
        network = .0.trunc(), host = IpNet::from(.0.addr()))]
    HostBits(IpNet),
}

impl Prefix {
    /// The network that holds `net`'s address.
    pub fn covering(net: IpNet) -> Self {
        Self(net.trunc())
    }

    /// The prefix that holds every address of `family`.
    pub fn everything(family: Family) -> Self {
        Self(match family {
            Family::V4 => IpNet::V4(Default::default()),
            Family::V6 => IpNet::V6(Default::default()),
        })
    }

    /// Its IP version.
    pub const fn family(self) -> Family {
        if self.is_ipv4() { Family::V4 } else { Family::V6 }
    }

    /// The network.
    pub const fn net(self) -> IpNet {
        self.0
    }

    /// Whether it is an IPv4 network.
    pub const fn is_ipv4(self) -> bool {
        matches!(self.0, IpNet::V4(_))
    }
}

impl From<IpAddr> for Prefix {
    fn from(host: IpAddr) -> Self {
        Self(host.into())
    }
}

impl TryFrom<IpNet> for Prefix {
    type Error = PrefixError;

    fn try_from(net: IpNet) -> Result<Self, PrefixError> {
        if net.addr() == net.network() { Ok(Self(net)) } else { Err(PrefixError::HostBits(net)) }
    }
}

/// Reads `ADDRESS/LENGTH`, `ADDRESS/NETMASK`, or an address alone as a host route.
impl FromStr for Prefix {
    type Err = PrefixError;

    fn from_str(text: &str) -> Result<Self, PrefixError> {
        let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
        let address: IpAddr = address.parse().map_err(|_| PrefixError::Address(text.into()))?;
        let net = match length {
            None => Some(IpNet::from(address)),
            Some(mask) if address.is_ipv4() && mask.contains('.') => {
                mask.parse().ok().and_then(|mask| IpNet::with_netmask(address, mask).ok())
            }
            Some(length) => length.parse().ok().and_then(|length| IpNet::new(address, length).ok()),
        };
        net.ok_or_else(|| PrefixError::Length(text.into()))?.try_into()
    }
}

impl TryFrom<String> for Prefix {
    type Error = PrefixError;

    fn try_from(text: String) -> Result<Self, PrefixError> {
        text.trim().parse()
    }
}

impl From<Prefix> for String {
    fn from(prefix: Prefix) -> Self {
        prefix.to_string()
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> String {
        text.parse::<Prefix>().map_or_else(|error| error.to_string(), |prefix| prefix.to_string())
    }

    #[test]
    fn spellings() {
        assert_eq!(read("198.18.0.0/255.254.0.0"), "198.18.0.0/15");
        assert_eq!(read("198.18.0.1"), "198.18.0.1/32");
        assert_eq!(read("2001:DB8:0::/32"), "2001:db8::/32");
    }

    #[test]
    fn errors_name_the_cause() {
        assert!(read("198.18.0.1/24").contains("write 198.18.0.0/24 for the network"));
        assert!(read("198.18.0.0/33").contains("impossible length"));
        assert!(read("198.18.0.0/255.0.255.0").contains("impossible length"));
        assert!(read("198.018.0.0/16").contains("not a prefix"));
    }
}
