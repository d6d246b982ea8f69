use zerocopy::{FromBytes, Immutable, IntoBytes};

/// What is fixed when the programs are loaded. It lives in read-only data, so the verifier knows
/// each value and removes the branches that this node never takes.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Settings {
    /// See [`interface_slot`](crate::tables::interface_slot).
    pub interface_multiplier: u32,
    /// What marks a satellite frame.
    pub signature: crate::frame::Signature,
    /// This node's id.
    pub node: u16,
    /// The EtherType of satellite frames.
    pub ether_type: u16,
    /// The length of every frame, or in short framing of the longest.
    pub frame_length: u16,
    /// The length of the shortest frame, with its Ethernet header.
    pub shortest: u16,
    /// How much longer a frame may be.
    pub leeway: u16,
    /// How many frames of full length make a virtual queue congested.
    pub congestion: u16,
    /// 1 for fixed framing, 0 for short.
    pub fixed: u8,
    /// 1 if the node routes IP.
    pub gateway: u8,
    /// The hop limit of the frames that it makes.
    pub hop_limit: u8,
    /// Its spacecraft id.
    pub spacecraft: u8,
    /// The length of the FECF: 2, or 0 for none.
    pub fecf: u16,
    /// 1 if the node has a slow path.
    pub slow_path: u8,
    /// 1 if unicast IP packets are packed without asking the far end.
    pub packing: u8,
    /// 1 if signalled paths can start and end here.
    pub tunnels: u32,
    /// 1 if it unpacks frames that do not hold exactly one packet.
    pub unpacks: u8,
    /// 1 if it makes and grants offers to pack.
    pub negotiates: u8,
    /// 1 if a frame waits for more packets even on an idle link.
    pub always_holds: u8,
    /// How many stages it has in each direction: a power of two.
    pub stages: u8,
    /// The nanoseconds between the clock's ticks. Zero if there is no clock, and no frame waits.
    pub tick: u32,
    /// After how many nanoseconds the next tick sends a frame that is partly full.
    pub hold: u64,
    /// The length of a full frame, with its Ethernet header. It follows from the others, as the
    /// next two do, and spares each packet the sums.
    pub frame_end: u16,
    /// Where its data field ends.
    pub data_end: u16,
    /// The length of its packet zone.
    pub zone_len: u32,
}
