//! What routing decides for a packet that enters the satellite network.

use orbway_wire::{
    PathSlot, Port,
    datagram::{Detour, Hand},
    frame::Mode,
};

use crate::packet::opaque;

/// Where a new frame is going. It is one word, so that it stays in a register: the verifier refuses
/// the unaligned copies that the compiler makes of a structure of octets on the stack.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Flow(u64);

impl Flow {
    const HOPS: u32 = 32;
    const OUTPUT: u32 = 40;
    const MODE: u32 = 48;
    const HAND: u32 = 50;
    const TAKEN: u32 = 51;
    const RESERVED: u32 = 52;

    /// `output` is the port to leave by, unless the frames are copied.
    #[inline(always)]
    pub fn new(mode: Mode, selector: u16, path: PathSlot, output: Port) -> Self {
        let route = u64::from(selector) | u64::from(path.0) << 16;
        Self(route | u64::from(output.number()) << Self::OUTPUT | (mode as u64) << Self::MODE)
    }

    /// In label mode the detour's `hops` hold `Forwarding::NUMBERED` or the like.
    #[inline(always)]
    pub fn with_detour(self, Detour { hops, hand, taken, .. }: Detour) -> Self {
        let turn = (hand as u64) << Self::HAND | u64::from(taken) << Self::TAKEN;
        Self(self.0 | u64::from(hops) << Self::HOPS | turn)
    }

    #[inline(always)]
    pub fn with_reservation(self, is_reserved: bool) -> Self {
        Self(self.0 | u64::from(is_reserved) << Self::RESERVED)
    }

    /// The same, which the compiler must now store as one word.
    #[inline(always)]
    pub fn whole(self) -> Self {
        Self(opaque(self.0 as usize) as u64)
    }

    /// What tells it from every other flow.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub fn selector(self) -> u16 {
        self.0 as u16
    }

    #[inline(always)]
    pub fn path(self) -> PathSlot {
        PathSlot((self.0 >> 16) as u16)
    }

    #[inline(always)]
    pub fn output(self) -> Port {
        Port::from_bits((self.0 >> Self::OUTPUT) as u8)
    }

    #[inline(always)]
    pub fn mode(self) -> Mode {
        Mode::from_bits((self.0 >> Self::MODE) as u8)
    }

    #[inline(always)]
    pub fn detour(self) -> Detour {
        Detour {
            hops: (self.0 >> Self::HOPS) as u8,
            hand: Hand::from_bit((self.0 >> Self::HAND) as u8),
            taken: self.0 >> Self::TAKEN & 1 == 1,
            dead_ends: 0,
        }
    }

    #[inline(always)]
    pub fn is_reserved(self) -> bool {
        self.0 >> Self::RESERVED & 1 == 1
    }
}
