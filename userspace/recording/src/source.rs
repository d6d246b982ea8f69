//! Where frames are read from: raw files, CADUs and captures.

use std::io::{BufRead, BufReader, Cursor, Error, Read, Result};

use clap::Args;
use orbway_wire::ethernet;
use pcap_file::{
    pcap::PcapReader,
    pcapng::{Block, PcapNgReader},
};

const MARKER: u32 = 0x1ACF_FC1D;

type Input = Box<dyn BufRead>;

enum Format {
    /// With the frames' length.
    Raw(Input, usize),
    Cadus(Input, usize),
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader<Input>),
}

/// How the frames lie in a file.
#[derive(Args)]
pub struct Framing {
    /// The length of a frame. A capture needs none
    #[arg(long, value_name = "OCTETS", value_parser = clap::value_parser!(u16).range(8..))]
    pub length: Option<u16>,
    /// Each frame follows the marker 1ACFFC1D. What lies between, such as parity, is skipped
    #[arg(long)]
    pub cadu: bool,
    /// Undo the CCSDS pseudo-randomizer of 255 bits
    #[arg(long)]
    pub derandomize: bool,
    /// The EtherType of the frames in a capture
    #[arg(long, value_name = "HEX", default_value = "88B5", value_parser = |text: &str| u16::from_str_radix(text.trim_start_matches("0x"), 16))]
    pub ether_type: u16,
}

/// A file that is read a frame at a time.
pub struct Source {
    format: Format,
    ether_type: [u8; 2],
    is_randomized: bool,
    /// The octets that were neither frame nor marker.
    pub skipped: u64,
}

/// The sequence of CCSDS 131.0-B: x^8 + x^7 + x^5 + x^3 + 1, from all ones.
fn pseudo_random() -> impl Iterator<Item = u8> {
    let step = |state: u8, _| state << 1 | (state & 0b1001_0101).count_ones() as u8 & 1;
    std::iter::successors(Some(0xFF), move |&state| Some((0..8).fold(state, step)))
}

fn take(input: &mut impl Read, length: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    input.take(length as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Source {
    /// Tells the format from the first octets of `file`.
    pub fn open(mut file: impl Read + 'static, framing: &Framing) -> Result<Self> {
        let magic = take(&mut file, 4)?;
        let input: Input = Box::new(BufReader::new(Cursor::new(magic.clone()).chain(file)));
        let format = match (&magic[..], framing.length) {
            ([0x0A, 0x0D, 0x0D, 0x0A], _) => {
                Format::PcapNg(PcapNgReader::new(input).map_err(Error::other)?)
            }
            (
                [0xA1, 0xB2, 0xC3, 0xD4]
                | [0xA1, 0xB2, 0x3C, 0x4D]
                | [0xD4, 0xC3, 0xB2, 0xA1]
                | [0x4D, 0x3C, 0xB2, 0xA1],
                _,
            ) => Format::Pcap(PcapReader::new(input).map_err(Error::other)?),
            (_, None) => {
                return Err(Error::other("it is no capture, so give the frames' --length"));
            }
            (_, Some(length)) if framing.cadu || magic == MARKER.to_be_bytes() => {
                Format::Cadus(input, length.into())
            }
            (_, Some(length)) => Format::Raw(input, length.into()),
        };
        Ok(Self {
            format,
            ether_type: framing.ether_type.to_be_bytes(),
            is_randomized: framing.derandomize,
            skipped: 0,
        })
    }

    /// Whether it is a pcap or pcapng file.
    pub fn is_capture(&self) -> bool {
        matches!(self.format, Format::Pcap(_) | Format::PcapNg(_))
    }

    /// `None` at the end of the file.
    pub fn next_frame(&mut self) -> Result<Option<Vec<u8>>> {
        let mut frame =
            if self.is_capture() { self.next_captured() } else { self.next_recorded() }?;
        if self.is_randomized {
            for (octet, mask) in frame.iter_mut().flatten().zip(pseudo_random()) {
                *octet ^= mask;
            }
        }
        Ok(frame)
    }

    fn next_captured(&mut self) -> Result<Option<Vec<u8>>> {
        loop {
            let packet = match &mut self.format {
                Format::Pcap(reader) => {
                    reader.next_raw_packet().map(|packet| packet.map(|packet| packet.data))
                }
                Format::PcapNg(reader) => reader.next_block().map(|block| {
                    block.map(|block| match block {
                        Block::EnhancedPacket(packet) => packet.data,
                        Block::SimplePacket(packet) => packet.data,
                        _ => Vec::new().into(),
                    })
                }),
                _ => None,
            };
            let damaged =
                |error| Error::other(format!("the capture is damaged or cut short: {error}"));
            let Some(packet) = packet.transpose().map_err(damaged)? else { return Ok(None) };
            match packet.split_at_checked(ethernet::HEADER_LEN) {
                Some((header, frame)) if header.ends_with(&self.ether_type) => {
                    return Ok(Some(frame.into()));
                }
                _ => self.skipped += packet.len() as u64,
            }
        }
    }

    fn next_recorded(&mut self) -> Result<Option<Vec<u8>>> {
        if let Format::Cadus(input, _) = &mut self.format {
            let mut window = 0;
            let mut octets = input.bytes();
            while window != MARKER {
                let Some(octet) = octets.next().transpose()? else {
                    return Ok(None);
                };
                window = window << 8 | u32::from(octet);
                self.skipped += 1;
            }
            self.skipped -= size_of_val(&MARKER) as u64;
        }
        let (Format::Raw(input, length) | Format::Cadus(input, length)) = &mut self.format else {
            return Ok(None);
        };
        match take(input, *length)? {
            frame if frame.is_empty() => Ok(None),
            frame if frame.len() == *length => Ok(Some(frame)),
            frame => Err(Error::other(format!(
                "it ends {} octets into a frame of {length}: is that the right --length?",
                frame.len()
            ))),
        }
    }
}

#[test]
fn the_pseudo_random_sequence_starts_as_the_standard_says() {
    assert!(pseudo_random().take(5).eq([0xFF, 0x48, 0x0E, 0xC0, 0x9A]));
}
