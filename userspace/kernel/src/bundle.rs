//! Many packets into a veth's XDP program at once.
//!
//! A veth runs the program as soon as the sender lets go, so a packet from AF_XDP or `sendmmsg`
//! crosses every later hop alone. The kernel cuts a TCP super-segment up without letting go, and its
//! pieces then travel as one batch. So packets are sent as such pieces, each in an envelope that
//! the program takes off.

use orbway_wire::ethernet::ENVELOPE_LEN;

use crate::{IfIndex, PacketSocket, Result};

/// The length of a `virtio_net_hdr`.
const PREFIX: usize = 10;
const START: usize = PREFIX + ENVELOPE_LEN;
/// The most that an IPv4 packet holds after its header and TCP's.
const MAX_OCTETS: usize = 65_535 - 40;
/// One NAPI budget. A veth's ring has room for four times as many.
const MAX_PACKETS: usize = 64;

/// Collects packets of one length, and sends them together.
pub struct Bundler {
    socket: PacketSocket,
    bytes: Vec<u8>,
    /// The length of each, but for the last, which may be shorter.
    each: usize,
    count: usize,
    /// How many packets the kernel has refused.
    pub refused: u64,
}

impl Bundler {
    /// One that sends on `interface`.
    pub fn open(interface: IfIndex) -> Result<Self> {
        let socket = PacketSocket::segmenting(interface)?;
        Ok(Self { socket, bytes: vec![0; START], each: 0, count: 0, refused: 0 })
    }

    /// Adds a packet, given in two parts.
    pub fn push(&mut self, [head, rest]: [&[u8]; 2]) {
        let length = head.len() + rest.len();
        let held = self.bytes.len() - START;
        if length > self.each || held + length > MAX_OCTETS {
            self.flush();
        }
        if self.count == 0 {
            self.each = length;
        }
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(rest);
        self.count += 1;
        if length < self.each || self.count == MAX_PACKETS {
            self.flush();
        }
    }

    /// Sends what it holds.
    pub fn flush(&mut self) {
        const NEEDS_CHECKSUM_OF_TCP_IN_IPV4: [u8; 2] = [1, 1];
        if self.count == 0 {
            return;
        }
        let ip_length = (self.bytes.len() - PREFIX - 14) as u16;
        let (prefix, envelope) = self.bytes[..START].split_at_mut(PREFIX);
        prefix[..2].copy_from_slice(&NEEDS_CHECKSUM_OF_TCP_IN_IPV4);
        // The headers' length, that of a piece, where TCP starts, and where its checksum is.
        let numbers = [ENVELOPE_LEN, self.each, 34, 16].map(|each| (each as u16).to_ne_bytes());
        prefix[2..].copy_from_slice(numbers.as_flattened());
        envelope[12..15].copy_from_slice(&[0x08, 0x00, 0x45]);
        envelope[16..18].copy_from_slice(&ip_length.to_be_bytes());
        envelope[23] = libc::IPPROTO_TCP as u8;
        envelope[46] = 5 << 4;
        if self.socket.send(&self.bytes).is_err() {
            self.refused += self.count as u64;
        }
        self.bytes.truncate(START);
        self.count = 0;
    }
}
