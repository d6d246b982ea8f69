//! What a node is made from.

use std::time::Duration;

use orbway_wire::{Mac, NodeId, Port, Settings, ethernet, fecf, frame, payload};
use serde::{Deserialize, Serialize};

/// How long a network's frames are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Framing {
    /// All the same length, as CCSDS has it.
    #[default]
    Fixed,
    /// Each ends with its packet.
    Short,
}

/// Which XDP mode to attach in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum XdpChoice {
    /// Native where the driver takes it, else generic.
    #[default]
    Auto,
    /// Native, or fail.
    Native,
    /// Generic.
    Generic,
}

/// What is on the other side of a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PortKind {
    /// Another node, which takes AOS frames.
    Satellite,
    /// An IP network.
    Ground,
    /// This machine's IP stack.
    Host,
}

/// One of a node's ports.
#[derive(Clone, Debug)]
pub struct PortSpec {
    /// Its number.
    pub port: Port,
    /// Satellite or ground.
    pub kind: PortKind,
    /// The name of its interface.
    pub interface: String,
    /// Where a satellite port addresses its frames.
    pub peer: Mac,
    /// Its XDP mode.
    pub xdp: XdpChoice,
}

impl PortSpec {
    /// A port with the default peer address and XDP mode.
    pub fn new(port: Port, kind: PortKind, interface: impl Into<String>) -> Self {
        Self { port, kind, interface: interface.into(), peer: Mac::BROADCAST, xdp: XdpChoice::Auto }
    }
}

/// How a gateway packs. By default it takes no part unless [`NodeSpec::packing`] is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackingOptions {
    /// Whether it unpacks frames that do not hold exactly one packet.
    pub unpacks: bool,
    /// Whether it offers to pack and grants such offers. It then unpacks too.
    pub negotiates: bool,
    /// The longest that a frame which is partly full waits for more packets.
    pub flush: Duration,
    /// Whether such a frame waits that long even on an idle link.
    pub always_holds: bool,
}

impl PackingOptions {
    /// The default of [`Self::flush`].
    pub const DEFAULT_FLUSH: Duration = Duration::from_micros(250);

    /// The time between the ticks that find the frames that have waited long enough.
    /// `None` if that is too short for a timer.
    pub(crate) fn tick(&self) -> Option<Duration> {
        const MIN_TICK: Duration = Duration::from_micros(5);
        const MAX_TICK: Duration = Duration::from_millis(1);
        let tick = self.flush / 4;
        (tick >= MIN_TICK).then_some(tick.min(MAX_TICK))
    }
}

impl Default for PackingOptions {
    fn default() -> Self {
        Self { unpacks: false, negotiates: false, flush: Self::DEFAULT_FLUSH, always_holds: false }
    }
}

/// What the programs must know of a node's interfaces and machine.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Surroundings {
    /// See [`interface_slot`](orbway_wire::tables::interface_slot).
    pub interface_multiplier: u32,
    /// How many stages a gateway has in each direction.
    pub stages: u8,
    /// The time between the ticks of its clock, if it has one.
    pub tick: Option<Duration>,
}

/// All that is fixed while a node runs.
#[derive(Clone, Debug)]
pub struct NodeSpec {
    /// Its address in the satellite network.
    pub id: NodeId,
    /// The spacecraft id in its frames.
    pub spacecraft: u8,
    /// Whether it routes IP, and so has a host interface.
    pub gateway: bool,
    /// The network's framing.
    pub framing: Framing,
    /// The length of every frame, or in short framing of the longest.
    pub frame_length: u16,
    /// Whether frames end with a FECF. That needs fixed framing.
    pub fecf: bool,
    /// Whether IP packets span and share frames, whatever the far end says.
    pub packing: bool,
    /// What else it does about packing.
    pub packing_options: PackingOptions,
    /// Whether it has services other than IP.
    pub has_services: bool,
    /// The EtherType of frames.
    pub ether_type: u16,
    /// The hop limit of the frames that it makes.
    pub hop_limit: u8,
    /// How many labels, sessions and far gateways it can have, together.
    pub paths: u16,
    /// How many frames of full length make a port's virtual queue congested.
    pub congestion: u16,
    /// Whether the daemon sends frames of its own, and so has a control interface.
    pub sends_frames: bool,
    /// Whether it signals label paths.
    pub signals: bool,
    /// Whether to log every packet's fate.
    pub trace: bool,
    /// Its ports.
    pub ports: Vec<PortSpec>,
}

impl NodeSpec {
    /// The default of [`Self::hop_limit`].
    pub const DEFAULT_HOP_LIMIT: u8 = 128;
    /// The default of [`Self::paths`].
    pub const DEFAULT_PATHS: u16 = 4096;
    /// The default of [`Self::congestion`].
    pub const DEFAULT_CONGESTION: u16 = 32;

    /// The least IP MTU with [`Self::packing`]: Ethernet's.
    pub const PACKED_MTU: u16 = 1500;

    /// A node with every default. It is a gateway if it has a ground port.
    pub fn new(id: NodeId, ports: Vec<PortSpec>) -> Self {
        Self {
            id,
            spacecraft: id.0 as u8,
            gateway: ports.iter().any(|port| port.kind == PortKind::Ground),
            framing: Framing::default(),
            frame_length: frame::DEFAULT_LEN,
            fecf: false,
            packing: false,
            packing_options: PackingOptions::default(),
            has_services: false,
            ether_type: ethernet::DEFAULT_SATELLITE_TYPE,
            hop_limit: Self::DEFAULT_HOP_LIMIT,
            paths: Self::DEFAULT_PATHS,
            congestion: Self::DEFAULT_CONGESTION,
            sends_frames: false,
            signals: false,
            trace: false,
            ports,
        }
    }

    fn fecf_len(&self) -> u16 {
        if self.fecf { fecf::LEN as u16 } else { 0 }
    }

    /// The length of a frame's data field.
    pub fn data_field_len(&self) -> usize {
        usize::from(self.frame_length - self.fecf_len()).saturating_sub(fecf::HEADERS_LEN)
    }

    /// The longest IP packet that the network carries.
    pub fn ip_mtu(&self) -> u16 {
        let fitting = self.frame_length.saturating_sub(frame::OVERHEAD as u16 + self.fecf_len());
        if self.packing { fitting.max(Self::PACKED_MTU) } else { fitting }
    }

    /// Whether the daemon makes or reads some frames of data.
    pub fn has_slow_path(&self) -> bool {
        self.gateway && self.has_services
    }

    /// Whether packets can enter and leave signalled paths here.
    pub fn has_tunnels(&self) -> bool {
        self.gateway && self.signals
    }

    pub(crate) fn settings(&self, surroundings: Surroundings) -> Settings {
        let Surroundings { interface_multiplier, stages, tick } = surroundings;
        let options = self.packing_options;
        let tick = tick.unwrap_or_default();
        // A frame leaves at the first tick after its hold, which must be within the flush time.
        let hold = if options.always_holds { options.flush } else { options.flush - tick };
        let shortest = if self.framing == Framing::Fixed { self.frame_length } else { 0 };
        let frame_end = self.frame_length + ethernet::HEADER_LEN as u16;
        Settings {
            interface_multiplier,
            node: self.id.0,
            ether_type: self.ether_type,
            frame_length: self.frame_length,
            shortest: shortest + ethernet::HEADER_LEN as u16,
            leeway: self.frame_length - shortest,
            congestion: self.congestion,
            signature: frame::Signature::new(self.ether_type),
            fixed: (self.framing == Framing::Fixed).into(),
            gateway: self.gateway.into(),
            hop_limit: self.hop_limit,
            spacecraft: self.spacecraft,
            fecf: self.fecf_len(),
            slow_path: self.has_slow_path().into(),
            packing: self.packing.into(),
            tunnels: self.has_tunnels().into(),
            unpacks: (self.packing || options.unpacks || options.negotiates).into(),
            negotiates: options.negotiates.into(),
            always_holds: options.always_holds.into(),
            stages,
            tick: tick.as_nanos() as u32,
            hold: hold.as_nanos() as u64,
            frame_end,
            data_end: frame_end - self.fecf_len(),
            zone_len: self.data_field_len().saturating_sub(payload::POINTER_LEN) as u32,
        }
    }
}
