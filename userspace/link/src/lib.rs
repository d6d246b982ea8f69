//! The space link's protocols, as state machines that do no I/O and read no clock.

#![forbid(unsafe_code)]

pub mod aos;
pub mod dcn;
pub mod oam;
pub mod units;

use std::time::Instant;

/// The CRC of the frame error control field, which DCN blocks have too.
pub static CRC16: crc::Crc<u16, crc::Table<16>> =
    crc::Crc::<u16, crc::Table<16>>::new(&crc::CRC_16_IBM_3740);

/// The earliest of some deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}
