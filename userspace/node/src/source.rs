//! The sources of routes and other entries, in their order of preference.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// Where a route or another entry came from. For one prefix, the earliest listed here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    /// An address of this machine.
    Local,
    /// An interface's subnet.
    Connected,
    /// Added or loaded through the control socket.
    Static,
    /// The configuration file.
    Config,
    /// A signalled label path.
    Lsp,
    /// Any other route in the kernel's main table.
    Kernel,
    /// OSPF.
    Ospf,
    /// BGP over the satellite network.
    BgpS,
    /// BGP-4.
    Bgp,
    /// The flight plan. It gives no routes, only other entries.
    Plan,
}

impl Source {
    /// Every source of routes, the most preferred first.
    pub const ALL: [Self; 9] = [
        Self::Local,
        Self::Connected,
        Self::Static,
        Self::Config,
        Self::Lsp,
        Self::Kernel,
        Self::Ospf,
        Self::BgpS,
        Self::Bgp,
    ];
    const NAMES: [&str; 9] =
        ["local", "connected", "static", "config", "lsp", "kernel", "ospf", "bgp-s", "bgp"];

    /// Whether it is BGP-4 or BGP-S.
    pub fn is_bgp(self) -> bool {
        matches!(self, Self::Bgp | Self::BgpS)
    }

    /// Whether the kernel learns of its routes from us, and not we from the kernel.
    pub fn is_ours(self) -> bool {
        !matches!(self, Self::Local | Self::Connected | Self::Kernel)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES.get(*self as usize).unwrap_or(&"plan"))
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::NAMES.iter().position(|&name| name == text).map(|index| Self::ALL[index]);
        found.ok_or_else(|| format!("the sources are {}", Self::NAMES.join(", ")))
    }
}
