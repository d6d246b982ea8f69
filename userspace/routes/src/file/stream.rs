//! From a file's bytes to MRT records or UTF-8 text.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use bzip2::read::MultiBzDecoder;
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::Format;

type Input<'a> = Box<dyn Read + 'a>;

/// The input's first bytes, and the input with them put back.
fn peek<'a>(mut input: Input<'a>) -> Result<(Vec<u8>, Input<'a>), String> {
    let mut start = Vec::new();
    input.by_ref().take(1024).read_to_end(&mut start).map_err(|error| explain(&error))?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// What a failed read means.
pub fn explain(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "the file is truncated".into(),
        io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
            format!("the file is damaged: {error}")
        }
        _ => error.to_string(),
    }
}

pub fn open<'a>(input: impl Read + 'a) -> Result<(Format, Box<dyn BufRead + 'a>), String> {
    let (start, input) = peek(Box::new(input))?;
    let (start, input) = match start[..] {
        [0x1F, 0x8B, ..] => peek(Box::new(MultiGzDecoder::new(input)))?,
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => peek(Box::new(MultiBzDecoder::new(input)))?,
        _ => (start, input),
    };
    let unpack = |kind| Err(format!("the file is {kind}: unpack it first, or pipe it in"));
    let encoding = match start[..] {
        // A time stamp, then TABLE_DUMP, TABLE_DUMP_V2, BGP4MP or BGP4MP_ET and a small subtype.
        [_, _, _, _, 0, 12 | 13 | 16 | 17, 0, 0..=9 | 11 | 12, 0, ..]
        | [_, _, _, _, 0, 13 | 16 | 17, 0, 10, 0, 0, ..] => {
            return Ok((Format::Mrt, Box::new(BufReader::with_capacity(1 << 16, input))));
        }
        [0xFD, b'7', b'z', ..] => return unpack("xz-compressed"),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => return unpack("zstd-compressed"),
        [0x1F, 0x8B, ..] => return unpack("compressed twice"),
        [b'P', b'K', 3, 4, ..] => {
            return Err("the file is a ZIP archive or a spreadsheet: save it as CSV".into());
        }
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err("the file is UTF-32: save it as UTF-8".into());
        }
        // A byte-order mark decides by itself.
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => None,
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ if start.contains(&0) => return Err("this is neither text nor an MRT dump".into()),
        _ => None,
    };
    let text = DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(input);
    let (start, text) = peek(Box::new(text))?;
    let mut visible = start.iter().filter(|byte| !byte.is_ascii_whitespace());
    let format = match (visible.next(), visible.next()) {
        (Some(b'{'), _) | (Some(b'['), Some(b'{' | b'"' | b']') | None) => Format::Json,
        _ => Format::Text,
    };
    Ok((format, Box::new(BufReader::with_capacity(1 << 16, text))))
}
