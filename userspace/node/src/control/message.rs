//! A message of the control socket: two 32-bit little-endian lengths, that much JSON, then that
//! much bulk data.

use std::io::{self, Read, Write};

use serde::{Serialize, de::DeserializeOwned};

use crate::error::{Error, Result};

/// JSON and bulk data.
#[derive(Default)]
pub struct Message {
    /// The request or the answer.
    pub json: Vec<u8>,
    /// What goes with it.
    pub bulk: Vec<u8>,
}

impl Message {
    /// The answer for `result`.
    pub fn answer(result: Result<impl Serialize>) -> Self {
        Self { json: serde_json::to_vec(&result).unwrap_or_default(), bulk: Vec::new() }
    }

    /// The answer that a request has failed.
    pub(crate) fn refusal(error: Error) -> Self {
        Self::answer(Err::<(), _>(error))
    }

    /// Reads one. Memory is taken only as its octets arrive.
    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; 8];
        input.read_exact(&mut header)?;
        let mut part = |length: usize| {
            let mut bytes = Vec::with_capacity(length.min(1 << 16));
            if input.by_ref().take(length as u64).read_to_end(&mut bytes)? < length {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof));
            }
            Ok(bytes)
        };
        let (json, bulk) = Self::lengths(header);
        Ok(Self { json: part(json)?, bulk: part(bulk)? })
    }

    /// Writes it.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(&[&self.header()[..], &self.json].concat())?;
        out.write_all(&self.bulk)
    }

    /// What an answer says.
    pub fn result<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(&self.json).map_err(|error| {
            Error::failed(format!("the daemon's answer is not understood: {error}"))
        })?
    }

    pub(super) fn header(&self) -> [u8; 8] {
        (self.json.len() as u64 | (self.bulk.len() as u64) << 32).to_le_bytes()
    }

    pub(super) fn lengths(header: [u8; 8]) -> (usize, usize) {
        let both = u64::from_le_bytes(header);
        (both as u32 as usize, (both >> 32) as usize)
    }
}
