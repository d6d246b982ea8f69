//! The control socket: one request and one answer for each connection.
//!
//! Each is a message: two 32-bit little-endian lengths, that much JSON, then that much bulk data.
//! Bulk data is routes, as [`RouteSet`](orbway_routes::RouteSet) encodes them.

mod api;
mod client;
pub(crate) mod server;

use std::io::{self, Read, Write};

use serde::{Serialize, de::DeserializeOwned};

pub use self::{api::*, client::Client};

/// The most JSON and bulk data in a request. The largest table takes about half the latter.
const MOST_JSON: usize = 8 << 20;
const MOST_BULK: usize = 128 << 20;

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
    pub fn answer(result: crate::Result<impl Serialize>) -> Self {
        Self { json: serde_json::to_vec(&result).unwrap_or_default(), bulk: Vec::new() }
    }

    /// Reads one. Memory is taken only as its octets arrive.
    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; 8];
        input.read_exact(&mut header)?;
        let mut part = |length: usize| {
            let mut bytes = Vec::with_capacity(length.min(1 << 16));
            match input.by_ref().take(length as u64).read_to_end(&mut bytes)? == length {
                true => Ok(bytes),
                false => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            }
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
    pub fn result<T: DeserializeOwned>(&self) -> crate::Result<T> {
        serde_json::from_slice(&self.json).map_err(|error| {
            crate::Error::failed(format!("the daemon's answer is not understood: {error}"))
        })?
    }

    fn header(&self) -> [u8; 8] {
        (self.json.len() as u64 | (self.bulk.len() as u64) << 32).to_le_bytes()
    }

    fn lengths(header: [u8; 8]) -> (usize, usize) {
        let both = u64::from_le_bytes(header);
        (both as u32 as usize, (both >> 32) as usize)
    }
}
