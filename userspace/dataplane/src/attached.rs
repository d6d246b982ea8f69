//! Programs that are on interfaces already, whoever put them there.
//!
//! They are attached over netlink, so the interface holds the program and the program its maps.
//! Nothing is pinned: a BPF file system mounted under `ip netns exec`, in a container or in a
//! sandboxed service ends with its process, and would take forwarding with it.

use aya::maps::MapData;
use orbway_kernel::{Context, IfIndex, Interface, Netlink, XdpMode};

use crate::{Result, object::NAME_PREFIX, sys};

/// Marks the interfaces that we made.
pub const HELPER_ALIAS: &str = "made by orbway; `orbway detach` removes it";

/// Whose XDP program an interface has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Owner {
    /// It has none.
    Nobody,
    /// One of ours, in this mode.
    Orbway(XdpMode),
    /// Another, of this name.
    Other(String),
}

/// Whose XDP program `interface` has.
pub fn owner(interface: &Interface) -> Result<Owner> {
    let Some(attachment) = interface.xdp else { return Ok(Owner::Nobody) };
    let name = sys::program_info(attachment.program)
        .to(format_args!("inspect the XDP program on {}", interface.name))?
        .name;
    Ok(if name.starts_with(NAME_PREFIX) {
        Owner::Orbway(attachment.mode)
    } else {
        Owner::Other(name)
    })
}

/// The maps of the program on `interface`.
pub(crate) fn maps(interface: &Interface) -> Vec<MapData> {
    let info = interface.xdp.and_then(|attachment| sys::program_info(attachment.program).ok());
    let ids = info.map(|info| info.maps).unwrap_or_default();
    ids.into_iter().filter_map(|id| MapData::from_id(id).ok()).collect()
}

/// Removes Orbway's programs and helper interfaces from a namespace. Returns the ports' names.
pub fn detach(netlink: &Netlink) -> Result<Vec<String>> {
    detach_except(netlink, &[])
}

pub(crate) fn detach_except(netlink: &Netlink, kept: &[IfIndex]) -> Result<Vec<String>> {
    let (helpers, others): (Vec<_>, Vec<_>) = netlink
        .interfaces()?
        .into_iter()
        .filter(|interface| !kept.contains(&interface.index))
        .partition(|interface| interface.alias == HELPER_ALIAS);
    let mut detached = Vec::new();
    for interface in others {
        if let Owner::Orbway(mode) = owner(&interface)? {
            netlink.set_xdp(&interface, mode, None)?;
            detached.push(interface.name);
        }
    }
    for helper in helpers {
        netlink.delete_interface(helper.index)?;
    }
    Ok(detached)
}
