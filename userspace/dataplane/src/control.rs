//! The daemon's own frames: continuity checks and DCN segments.

use std::os::fd::{AsRawFd, RawFd};

use aya::maps::{MapData, RingBuf};
use orbway_wire::{
    Mac, Port,
    frame::{Channel, Dcn, Forwarding, Headers, Mode, Oam, PrimaryHeader},
    mailbox::Received,
    shared::Word,
};
use zerocopy::{FromBytes, FromZeros, IntoBytes, transmute};

use crate::{Dataplane, Framing, Result};

/// What a port has heard of its neighbour's continuity checks and answers.
#[derive(Clone, Copy, Debug)]
pub struct Heard {
    /// How many of either. It wraps.
    pub frames: u32,
    /// How many answers. It wraps.
    pub answers: u32,
    /// The last one's field.
    pub last: Oam,
}

/// The DCN segments that have arrived.
pub struct Inbox(RingBuf<MapData>);

impl Inbox {
    /// The oldest, and its port.
    pub fn take(&mut self) -> Option<(Port, Dcn)> {
        let Received { field, port } = Received::read_from_bytes(&self.0.next()?).ok()?;
        Some((Port::from_bits(port as u8), field))
    }
}

impl AsRawFd for Inbox {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl Dataplane {
    /// Sends a frame in link mode by each port, with that OAM field. Each takes a waiting DCN
    /// segment along. Without [`NodeSpec::sends_frames`](crate::NodeSpec) nothing is sent.
    pub fn send_link_frames(&self, frames: impl IntoIterator<Item = (Port, Oam)>) -> Result<()> {
        const ONLY_IDLE_DATA: [u8; 2] = [0x07, 0xFE];
        let frame = |(port, oam): (Port, Oam)| {
            let mut headers = Headers::new_zeroed();
            headers.ethernet.destination = Mac::from_word(port.number().into());
            headers.ethernet.ether_type.set(self.spec.ether_type);
            headers.primary = PrimaryHeader::new(0, Channel::LINK, 0);
            headers.control.forwarding = Forwarding::new(Mode::Link, 0, 7, 1, self.spec.id);
            headers.control.oam = oam;
            let mut bytes = [headers.as_bytes(), &ONLY_IDLE_DATA].concat();
            if self.spec.framing == Framing::Fixed {
                bytes.resize(
                    size_of_val(&headers.ethernet) + usize::from(self.spec.frame_length),
                    0,
                );
            }
            if self.spec.fecf
                && let Some(field) = bytes.last_chunk_mut()
            {
                let codes = &self.tables.fecf;
                *field = codes.of_data(codes.of_data_start(ONLY_IDLE_DATA)).to_be_bytes();
            }
            bytes
        };
        let frames: Vec<Vec<u8>> = frames.into_iter().map(frame).collect();
        if !frames.is_empty()
            && let Some(sender) = self.sender.as_ref()
        {
            sender.send_all(&frames)?;
            self.publish_ports();
        }
        Ok(())
    }

    /// What `port` has heard.
    pub fn heard(&self, port: Port) -> Heard {
        let state = &self.links.ports[port.index()];
        Heard {
            frames: state.heard.read() as u32,
            answers: state.answers.read() as u32,
            last: transmute!(Mac::from_word(state.last_oam.read()).0),
        }
    }

    /// Has one of the next frames by `port` carry `segment`. False if too many are waiting.
    pub fn post_segment(&self, port: Port, segment: Dcn) -> bool {
        let is_added = self.tables.outboxes[port.index()].add(segment);
        for ports in [&self.tables.express, &self.tables.express_metered] {
            ports.set(ports.get().with(port, false));
        }
        is_added
    }

    /// How many segments wait at `port`.
    pub fn waiting_segments(&self, port: Port) -> usize {
        self.tables.outboxes[port.index()].waiting()
    }

    /// A number that changes whenever `port` sends a frame of data.
    pub fn activity(&self, port: Port) -> u64 {
        let counts = self.links.frame_counts[port.index()].iter();
        counts.skip(Channel::LINK.index() + 1).map(Word::read).sum()
    }

    /// The reader of the segments that arrive. There must be only one.
    pub fn inbox(&self) -> Result<Inbox> {
        Ok(Inbox(self.object.ring("inbox")?))
    }
}
