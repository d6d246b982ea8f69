//! A plan on the wire. `docs/ospf.md` gives every octet.

use std::{
    io::{Read, Write},
    time::Duration,
};

use bytes::{Buf, BufMut};
use flate2::{Compression, read::ZlibDecoder, write::ZlibEncoder};
use orbway_link::units::{Endpoint, Rate};

use super::{Contact, Plan, Time};
use crate::{Fault, Parsed, address, all};

const VERSION: u8 = 1;
const CONTACT_LEN: usize = 37;
const ABSENT: u64 = u64::MAX;

fn present(word: u64) -> Option<u64> {
    (word != ABSENT).then_some(word)
}

impl Plan {
    /// The plan as nodes pass it on.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        let mut list = Vec::new();
        let offset = |time: Time| time.0 - self.start.0;
        for word in [self.serial, self.start.0, self.end.map_or(ABSENT, |end| end.0)] {
            out.put_u64(word);
        }
        for contact in &self.contacts {
            list.extend(
                [contact.from, contact.to].map(|end| end.address().octets()).as_flattened(),
            );
            list.put_u64(offset(contact.start));
            list.put_u64(contact.end.map_or(ABSENT, offset));
            list.put_u64(contact.rate.map_or(ABSENT, |rate| rate.0));
            list.put_u32(contact.delay.as_micros() as u32);
            list.push(contact.is_one_way.into());
        }
        let mut packer = ZlibEncoder::new(out, Compression::best());
        // A vector takes all.
        packer.write_all(&list).and_then(|()| packer.finish()).unwrap_or_default()
    }

    /// The plan in `bytes`.
    pub fn decode(mut bytes: &[u8]) -> Parsed<Self> {
        if bytes.try_get_u8()? != VERSION {
            return Err(Fault::Version);
        }
        let serial = bytes.try_get_u64()?;
        let start = bytes.try_get_u64()?;
        let end = bytes.try_get_u64()?;
        let mut list = Vec::new();
        let most = (Self::MAX_CONTACTS + 1) * CONTACT_LEN;
        ZlibDecoder::new(bytes)
            .take(most as u64)
            .read_to_end(&mut list)
            .map_err(|_| Fault::Checksum)?;
        let time = |offset: u64| Time(start.saturating_add(offset).min(ABSENT - 1));
        let endpoint = |bytes: &mut &[u8]| Endpoint::at(address(bytes)?).ok_or(Fault::Kind);
        let contacts = all(&list, |bytes| {
            Ok(Contact {
                from: endpoint(bytes)?,
                to: endpoint(bytes)?,
                start: time(bytes.try_get_u64()?),
                end: present(bytes.try_get_u64()?).map(time),
                rate: present(bytes.try_get_u64()?).map(|rate| Rate(rate.min(Rate::MAX.0))),
                delay: Duration::from_micros(bytes.try_get_u32()?.into()),
                is_one_way: bytes.try_get_u8()? != 0,
            })
        })?;
        Self::new(serial, Time(start), present(end).map(Time), contacts).map_err(|_| Fault::Kind)
    }
}
