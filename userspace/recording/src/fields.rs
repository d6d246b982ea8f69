//! The fields of an AOS frame, in any mission's layout.

use std::fmt;

use clap::Args;
use crc::{CRC_16_IBM_3740, Crc};
use orbway_wire::{
    fecf,
    frame::{ExtendedControl, Mode, PrimaryHeader},
};
use serde::Serialize;
use zerocopy::FromBytes;

/// The version field of an AOS frame.
pub const AOS: u8 = 1;
/// The virtual channel of frames that carry nothing.
pub const IDLE_CHANNEL: u8 = 63;
const FECF: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_3740);
const HEADER_CHECK_LEN: usize = 2;
const OCF_LEN: usize = 4;

/// Which of the optional fields a mission uses.
#[derive(Args)]
pub struct Layout {
    /// Frames end with a frame error control field
    #[arg(long)]
    pub fecf: bool,
    /// They have an operational control field
    #[arg(long)]
    pub ocf: bool,
    /// The primary header has error control, which is skipped
    #[arg(long)]
    pub header_check: bool,
    /// The issue of CCSDS 732.0-B. Issue 5 has a spacecraft id of 10 bits and a pointer of 16
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(4..=5))]
    pub issue: u8,
}

/// What one frame says of itself.
#[derive(Serialize)]
pub struct Frame {
    /// [`AOS`], unless it is another kind of frame.
    pub version: u8,
    /// The spacecraft.
    pub scid: u16,
    /// The virtual channel.
    pub vcid: u8,
    /// That channel's frame count.
    pub count: u32,
    replay: bool,
    cycle: Option<u8>,
    /// In octets.
    pub length: usize,
    /// As it would be if the data field is an M_PDU.
    pub first_header_pointer: Option<u16>,
    ocf: Option<u32>,
    /// `None` if the layout has no FECF.
    pub fecf_ok: Option<bool>,
    /// How many frames were lost before it, for the caller to fill in.
    pub missing: Option<u32>,
    /// The insert zone, if it is Orbway's.
    pub control: Option<Control>,
}

/// Orbway's extended control field.
#[derive(Serialize)]
pub struct Control {
    mode: &'static str,
    selector: u16,
    class: u8,
    hop_limit: u8,
    origin: u16,
    flow: u16,
    sequence: u32,
    oam: Option<&'static str>,
    dcn_segment: Option<u8>,
}

impl Control {
    fn read(zone: &[u8]) -> Option<Self> {
        let ExtendedControl { forwarding, oam, dcn } =
            ExtendedControl::read_from_bytes(zone).ok()?;
        forwarding.is_known_version().then(|| Self {
            mode: match forwarding.mode() {
                Mode::Link => "link",
                Mode::Label => "label",
                Mode::Datagram => "datagram",
                Mode::Multicast => "multicast",
            },
            selector: forwarding.selector.get(),
            class: forwarding.class(),
            hop_limit: forwarding.hop_limit,
            origin: forwarding.origin.get(),
            flow: forwarding.flow.get(),
            sequence: forwarding.sequence.get(),
            oam: [None, Some("check"), Some("answer")]
                .get(usize::from(oam.function >> 4))
                .copied()
                .flatten(),
            dcn_segment: Some((dcn.position.get() >> 12) as u8).filter(|&number| number > 0),
        })
    }
}

impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mode, selector, origin, sequence, .. } = self;
        match *mode {
            "link" => write!(f, "link frame of node {origin}"),
            "label" => write!(f, "label 0x{selector:04X}, number {sequence} from node {origin}"),
            _ => write!(f, "{mode} {selector}, number {sequence} from node {origin}"),
        }?;
        self.oam.map_or(Ok(()), |function| write!(f, ", OAM {function}"))?;
        self.dcn_segment.map_or(Ok(()), |number| write!(f, ", DCN segment {number}"))
    }
}

impl Layout {
    fn header_len(&self) -> usize {
        size_of::<PrimaryHeader>() + usize::from(self.header_check) * HEADER_CHECK_LEN
    }

    fn trailer_len(&self) -> usize {
        usize::from(self.ocf) * OCF_LEN + usize::from(self.fecf) * fecf::LEN
    }

    /// The octets that are not the data field.
    pub fn overhead(&self, insert_zone: usize) -> usize {
        self.header_len() + insert_zone + self.trailer_len()
    }

    /// `None` if it is too short.
    pub fn read(&self, bytes: &[u8], insert_zone: usize) -> Option<Frame> {
        let &[first, second, high, middle, low, signalling] = bytes.first_chunk()?;
        let (rest, trailer) = bytes.split_at(bytes.len().checked_sub(self.trailer_len())?);
        let (zone, data) = rest.get(self.header_len()..)?.split_at_checked(insert_zone)?;
        let id = u16::from_be_bytes([first, second]);
        let is_wide = self.issue == 5;
        let pointer = data.first_chunk().map(|&octets| u16::from_be_bytes(octets));
        Some(Frame {
            version: first >> 6,
            scid: id >> 6 & 0xFF | if is_wide { u16::from(signalling & 0x30) << 4 } else { 0 },
            vcid: second & 0x3F,
            count: u32::from_be_bytes([0, high, middle, low]),
            replay: signalling & 0x80 != 0,
            cycle: (signalling & 0x40 != 0).then_some(signalling & 0x0F),
            length: bytes.len(),
            first_header_pointer: pointer
                .map(|pointer| if is_wide { pointer } else { pointer & 0x7FF }),
            ocf: trailer.first_chunk().map(|&octets| u32::from_be_bytes(octets)),
            fecf_ok: self.fecf.then(|| FECF.checksum(bytes) == 0),
            missing: None,
            control: Control::read(zone),
        })
    }
}
