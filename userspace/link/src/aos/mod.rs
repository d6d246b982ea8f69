//! The AOS services: what goes into the data fields of a virtual channel, and what comes out.

mod mpdu;
pub mod packet;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use self::{
    receiver::{Gap, Received, Receiver},
    sender::{Refusal, Sender},
};

/// What a virtual channel carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// IP packets in Encapsulation Packets, in M_PDUs.
    Ip,
    /// Space Packets, in M_PDUs.
    Packet,
    /// Octets with no structure, in B_PDUs.
    Bitstream,
    /// Whole data fields: virtual channel access.
    Access,
}

/// An M_PDU and a B_PDU both start with a pointer of this length.
const POINTER_LEN: usize = 2;
/// A B_PDU's pointer when all of its bits are valid, and when none is.
const ALL_BITS: u16 = 0x3FFF;
const NO_BITS: u16 = 0x3FFE;
