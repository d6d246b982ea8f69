//! The control socket: one request and one answer for each connection.
//!
//! Each is a message: two 32-bit little-endian lengths, that much JSON, then that much bulk data.
//! Bulk data is routes, as [`RouteSet`](orbway_routes::RouteSet) encodes them.

mod api;
mod client;
pub(crate) mod server;

pub use self::{api::*, client::Client};

/// The most JSON and bulk data in a request. The largest table takes about half the latter.
const MOST_JSON: usize = 8 << 20;
const MOST_BULK: usize = 128 << 20;

/// JSON and bulk data.
#[derive(Default)]
pub(crate) struct Message {
    pub json: Vec<u8>,
    pub bulk: Vec<u8>,
}

impl Message {
    fn header(&self) -> [u8; 8] {
        (self.json.len() as u64 | (self.bulk.len() as u64) << 32).to_le_bytes()
    }

    fn lengths(header: [u8; 8]) -> (usize, usize) {
        let both = u64::from_le_bytes(header);
        (both as u32 as usize, (both >> 32) as usize)
    }
}
