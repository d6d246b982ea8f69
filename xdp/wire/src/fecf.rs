//! The frame error control field: a CRC-16 with the polynomial 0x1021, from 0xFFFF.
//!
//! A CRC is linear, so a frame's code is that of its headers with zeroes for data, XOR that of its
//! data with zeroes for headers. A hop changes only the first part. It never reads the data, and an
//! earlier error stays visible.

use crate::{
    ethernet,
    frame::Headers,
    shared::{Shared, Word},
};

/// The field's length.
pub const LEN: usize = 2;
/// The octets of a frame before its data field.
pub const HEADERS_LEN: usize = size_of::<Headers>() - ethernet::HEADER_LEN;
/// The octets that hold all that a plain hop changes: from the first to the hop limit.
pub const HEAD_LEN: usize = 11;

type Row = [Shared<u16>; 256];

/// The codes of single octets, for one frame length.
#[repr(C)]
pub struct Codes {
    /// By how many zeroes follow.
    slices: [Row; 8],
    /// By offset in a frame of zeroes.
    head: [Row; HEAD_LEN],
    /// The same for the data field's first two octets.
    data: [Row; 2],
}

#[inline(always)]
fn at(row: &Row, octet: u8) -> u16 {
    row[usize::from(octet)].read() as u16
}

impl Codes {
    /// `code`, continued over one octet.
    #[inline(always)]
    pub fn one(&self, code: u16, octet: u8) -> u16 {
        code << 8 ^ at(&self.slices[0], (code >> 8) as u8 ^ octet)
    }

    /// `code`, continued over eight.
    #[inline(always)]
    pub fn eight(&self, code: u16, &[a, b, c, d, e, f, g, h]: &[u8; 8]) -> u16 {
        let [high, low] = code.to_be_bytes();
        let rows = &self.slices;
        let first =
            at(&rows[7], a ^ high) ^ at(&rows[6], b ^ low) ^ at(&rows[5], c) ^ at(&rows[4], d);
        first ^ at(&rows[3], e) ^ at(&rows[2], f) ^ at(&rows[1], g) ^ at(&rows[0], h)
    }

    /// The data's part, from the code of the data field alone. It takes in the CRC's start value.
    #[inline(always)]
    pub fn of_data(&self, code: u16) -> u16 {
        code ^ at(&self.head[0], 0xFF) ^ at(&self.head[1], 0xFF)
    }

    /// The code of a data field that is all zero after these octets.
    #[inline(always)]
    pub fn of_data_start(&self, [high, low]: [u8; 2]) -> u16 {
        at(&self.data[0], high) ^ at(&self.data[1], low)
    }

    /// The headers' part.
    #[inline(never)]
    pub fn of_headers(&self, [first, second, rest @ ..]: &[u8; HEADERS_LEN]) -> u16 {
        let start = self.one(self.one(0, *first), *second);
        let code = rest.as_chunks().0.iter().fold(start, |code, octets| self.eight(code, octets));
        self.of_data_start(code.to_be_bytes())
    }

    /// What it does to the code to flip these bits of the octet at `OFFSET`.
    #[inline(always)]
    pub fn of_change<const OFFSET: usize>(&self, bits: u8) -> u16 {
        at(&self.head[OFFSET], bits)
    }

    /// Fills them in for frames of `length` octets, the field included.
    #[cfg(not(target_arch = "bpf"))]
    pub fn fill(&self, length: usize) {
        let shift = |code: u16, _| code << 1 ^ if code >> 15 == 1 { 0x1021 } else { 0 };
        let fill = |row: &Row, zeroes: usize| {
            let bits =
                [0, 1, 2, 3, 4, 5, 6, 7].map(|bit| (0..8 * (zeroes + 1)).fold(0x100 << bit, shift));
            for (octet, cell) in row.iter().enumerate() {
                cell.write(
                    (0..8)
                        .filter(|bit| octet >> bit & 1 == 1)
                        .fold(0, |code, bit| code ^ bits[bit])
                        .into(),
                );
            }
        };
        for (zeroes, row) in self.slices.iter().enumerate() {
            fill(row, zeroes);
        }
        for (offset, row) in self.head.iter().enumerate().chain((HEADERS_LEN..).zip(&self.data)) {
            fill(row, length.saturating_sub(LEN + offset + 1));
        }
    }
}

const _: () = assert!(HEADERS_LEN % 8 == 2);
