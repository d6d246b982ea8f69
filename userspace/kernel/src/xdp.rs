//! Attaching XDP programs, and asking a driver what it can do.

use std::{
    convert::Infallible,
    fmt, io,
    os::fd::{AsRawFd, BorrowedFd},
};

use rtnetlink::{
    LinkUnspec,
    packet_core::{
        DefaultNla, Emitable, NLM_F_ACK, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
        NlasIterator,
    },
    packet_route::{
        RouteNetlinkMessage as Message,
        link::{LinkAttribute, LinkXdp},
    },
    sys::{Socket, protocols::NETLINK_GENERIC},
};

use crate::{Context, IfIndex, Interface, Netlink, Result, netlink};

/// Where an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    /// In the driver.
    Native,
    /// In the network stack, on a socket buffer. Any interface can, at several times the cost.
    Generic,
}

impl fmt::Display for XdpMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

/// The XDP program on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// Where it runs.
    pub mode: XdpMode,
    /// Its id in the kernel.
    pub program: u32,
}

impl Attachment {
    pub(crate) fn from_attributes(attributes: &[LinkXdp]) -> Option<Self> {
        attributes.iter().find_map(|attribute| match *attribute {
            LinkXdp::DrvProgId(program) => Some(Self { mode: XdpMode::Native, program }),
            LinkXdp::SkbProgId(program) => Some(Self { mode: XdpMode::Generic, program }),
            _ => None,
        })
    }
}

impl Netlink {
    /// Puts `program` in the place of an interface's program in one step, or with `None` removes
    /// that. It stays when this process ends.
    pub fn set_xdp(
        &self,
        interface: &Interface,
        mode: XdpMode,
        program: Option<BorrowedFd<'_>>,
    ) -> Result<()> {
        self.set_xdp_at(interface.index, &interface.name, mode, program)
    }

    /// [`Self::set_xdp`] for an interface that has not been looked up. Errors call it `name`.
    pub fn set_xdp_at(
        &self,
        index: IfIndex,
        name: &str,
        mode: XdpMode,
        program: Option<BorrowedFd<'_>>,
    ) -> Result<()> {
        const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
        const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;
        let flags = if mode == XdpMode::Native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
        let fd = program.map_or(-1, |program| program.as_raw_fd());
        let message =
            LinkUnspec::new_with_index(index.0).append_extra_attribute(LinkAttribute::Xdp(vec![
                LinkXdp::Fd(fd),
                LinkXdp::Flags(flags),
            ]));
        let verb = if program.is_some() { "attach" } else { "detach" };
        self.command(Message::SetLink(message.build()), 0)
            .to(format_args!("{verb} {mode} XDP on {name}"))
    }
}

/// What a driver says that it can do.
#[derive(Clone, Copy, Debug)]
pub struct XdpFeatures {
    /// It runs programs natively, redirects included.
    pub native: bool,
    /// As things stand, it sends what XDP redirects to it.
    pub transmit: bool,
}

impl XdpFeatures {
    /// Asks about an interface. Kernels before 6.3 cannot tell.
    pub fn of(interface: IfIndex) -> Option<Self> {
        const CONTROLLER: u16 = 0x10;
        const GET_FAMILY: u8 = 3;
        const DEV_GET: u8 = 1;
        let socket = netlink::connect(NETLINK_GENERIC).ok()?;
        let by_name = DefaultNla::new(2, b"netdev\0".into());
        let family = u16::from_ne_bytes(ask(&socket, CONTROLLER, GET_FAMILY, &by_name, 1)?);
        let by_index = DefaultNla::new(1, interface.0.to_ne_bytes().into());
        let bits = u64::from_ne_bytes(ask(&socket, family, DEV_GET, &by_index, 3)?);
        Some(Self { native: bits & 0b11 == 0b11, transmit: bits & 0b100 != 0 })
    }
}

/// A generic netlink message: a four-octet header and attributes.
struct Generic {
    family: u16,
    body: Vec<u8>,
}

impl NetlinkSerializable for Generic {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.body.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.body);
    }
}

impl NetlinkDeserializable for Generic {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, body: &[u8]) -> std::result::Result<Self, Infallible> {
        Ok(Self { family: header.message_type, body: body.into() })
    }
}

/// Sends a command with one attribute, and returns the answer's attribute of kind `wanted`.
fn ask<const N: usize>(
    socket: &Socket,
    family: u16,
    command: u8,
    attribute: &DefaultNla,
    wanted: u16,
) -> Option<[u8; N]> {
    let mut body = vec![0; 4 + attribute.buffer_len()];
    body[..2].copy_from_slice(&[command, 1]);
    attribute.emit(&mut body[4..]);
    let mut answer = Vec::new();
    let keep = |message: Generic| answer = message.body;
    let sent: io::Result<u16> =
        netlink::exchange(socket, Generic { family, body }, NLM_F_ACK, keep);
    sent.ok()?;
    let found = NlasIterator::new(answer.get(4..)?)
        .map_while(std::result::Result::ok)
        .find(|attribute| attribute.kind() == wanted)?;
    found.value().try_into().ok()
}
