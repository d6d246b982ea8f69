//! MRT dumps: tables, and logs of updates, which are played to their end.

use std::{
    collections::{BTreeMap, HashMap},
    io::{BufRead, Read},
    net::IpAddr,
};

use bgpkit_parser::{
    error::BgpValidationWarning,
    models::{
        Afi, Attributes, Bgp4MpEnum, BgpMessage, BgpState, BgpUpdateMessage, MrtMessage,
        NetworkPrefix, Nlri, Safi, TableDumpMessage, TableDumpV2Message,
    },
    parse_mrt_record,
    utils::parse_nlri_list,
};

use super::{
    Place, ReadError,
    collect::{Collector, check_limit},
    stream,
};
use crate::{Prefix, Target};

const HEADER_LEN: usize = 12;
const MAX_RECORD: u32 = 16 << 20;
/// Twice what the largest route collectors hold.
const MAX_PATHS: usize = 1 << 27;

type Checked<T> = Result<T, String>;

/// One peer's way to a prefix.
#[derive(Clone, Copy)]
struct Path {
    session: u32,
    path_id: u32,
    as_path_length: u16,
    next_hop: u32,
}

/// What every peer announces at this point of the file.
#[derive(Default)]
struct Table {
    /// With the last record that touched each prefix.
    paths: BTreeMap<Prefix, (u32, Vec<Path>)>,
    prefixes: [usize; 2],
    path_count: usize,
    /// Each peer's current session. When it ends, all its paths lapse without being looked for.
    sessions: HashMap<IpAddr, u32>,
    is_over: Vec<bool>,
    peers_by_index: HashMap<u16, IpAddr>,
    next_hops: Vec<Option<IpAddr>>,
    next_hop_indices: HashMap<Option<IpAddr>, u32>,
    record: u32,
}

pub fn read(mut input: impl BufRead, routes: &mut Collector<'_>) -> Result<(), ReadError> {
    let mut table = Table::default();
    let mut bytes = Vec::new();
    routes.is_marked = true;
    for record in 1..u32::MAX {
        table.record = record;
        let place = Place::Record(record);
        if !next_record(&mut input, &mut bytes).map_err(|cause| place.error(cause))? {
            break;
        }
        if !table.apply(&bytes).map_err(|cause| place.error(cause))? {
            routes.skip("MRT records of other kinds than unicast routes");
        }
    }
    for (&prefix, (record, paths)) in &table.paths {
        let live = paths.iter().filter(|path| !table.is_over[path.session as usize]);
        let next_hop = |path: &Path| table.next_hops[path.next_hop as usize];
        let Some(best) = live.min_by_key(|path| (next_hop(path).is_none(), path.as_path_length))
        else {
            continue;
        };
        let via = next_hop(best).map(|address| Target::Via { address, port: None });
        routes.add(Place::Record(*record), prefix, routes.reader.default_target.or(via), 0)?;
    }
    Ok(())
}

/// Reads a record into `bytes`. False at the end of the file.
fn next_record(input: &mut impl Read, bytes: &mut Vec<u8>) -> Checked<bool> {
    let mut read = |length: u64, bytes: &mut Vec<u8>| match input.take(length).read_to_end(bytes) {
        Ok(got) if got as u64 == length || bytes.is_empty() => Ok(()),
        Ok(_) => Err("the file is truncated".to_owned()),
        Err(error) => Err(stream::explain(&error)),
    };
    bytes.clear();
    read(HEADER_LEN as u64, bytes)?;
    let Some(&length) = bytes.last_chunk() else { return Ok(false) };
    match u32::from_be_bytes(length) {
        length @ ..=MAX_RECORD => read(length.into(), bytes).map(|()| true),
        length => Err(format!("the file is damaged: a record cannot be {length} octets long")),
    }
}

impl Table {
    /// False if the record is of no concern to a unicast table.
    fn apply(&mut self, record: &[u8]) -> Checked<bool> {
        let [_, _, _, _, 0, kind, 0, subtype, ..] = *record else {
            return Err("the file is damaged: this is no MRT record".into());
        };
        // Subtypes 6, 7, 10 and 11 of BGP4MP are what the collector itself sent.
        if !matches!(
            (kind, subtype),
            (12, 1 | 2) | (13, 1 | 2 | 4 | 8 | 10) | (16 | 17, 0 | 1 | 4 | 5 | 8 | 9)
        ) {
            return Ok(false);
        }
        let parsed = parse_mrt_record(&mut &*record)
            .map_err(|error| format!("the record is malformed: {}", error.error))?;
        match parsed.message {
            MrtMessage::TableDumpMessage(entry) => self.apply_entry(&entry)?,
            MrtMessage::TableDumpMessageBatch(entries) => {
                entries.iter().try_for_each(|entry| self.apply_entry(entry))?
            }
            MrtMessage::TableDumpV2Message(TableDumpV2Message::PeerIndexTable(peers)) => {
                self.peers_by_index =
                    peers.id_peer_map.iter().map(|(&index, peer)| (index, peer.peer_ip)).collect();
            }
            MrtMessage::TableDumpV2Message(TableDumpV2Message::RibAfi(rib)) => {
                if rib.rib_entries.len() != declared_entries(record, rib.prefix) {
                    return Err("the record is malformed: it has fewer entries than it says".into());
                }
                for entry in &rib.rib_entries {
                    let peer = self.peers_by_index.get(&entry.peer_index);
                    let peer = *peer.ok_or(
                        "the peer is not in the index table: is the file's start missing?",
                    )?;
                    let prefix =
                        NetworkPrefix { prefix: rib.prefix.prefix, path_id: entry.path_id };
                    self.announce(peer, prefix, &entry.attributes, next_hop(&entry.attributes))?;
                }
            }
            MrtMessage::Bgp4Mp(Bgp4MpEnum::StateChange(change)) => {
                if change.old_state == BgpState::Established
                    && change.new_state != BgpState::Established
                {
                    let session = self.sessions.remove(&change.peer_ip);
                    if let Some(session) = session {
                        self.is_over[session as usize] = true;
                    }
                }
            }
            MrtMessage::Bgp4Mp(Bgp4MpEnum::Message(message)) => {
                if let BgpMessage::Update(update) = message.bgp_message {
                    self.apply_update(message.peer_ip, &update, (subtype < 8).then_some(record))?;
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn apply_entry(&mut self, entry: &TableDumpMessage) -> Checked<()> {
        self.announce(entry.peer_ip, entry.prefix, &entry.attributes, next_hop(&entry.attributes))
    }

    /// `plain` is the record, unless its subtype says that it has path ids.
    fn apply_update(
        &mut self,
        peer: IpAddr,
        update: &BgpUpdateMessage,
        plain: Option<&[u8]>,
    ) -> Checked<()> {
        let attributes = &update.attributes;
        let warnings = attributes.validation_warnings();
        if let Some(warning) =
            warnings.iter().find(|w| matches!(w, BgpValidationWarning::MalformedNlri { .. }))
        {
            return Err(format!("the record is malformed: {warning}"));
        }
        let unicast = |nlri: &&Nlri| nlri.safi == Safi::Unicast;
        let gone = attributes.get_unreachable_nlri().filter(unicast);
        let come = attributes.get_reachable_nlri().filter(unicast);
        for list in [&update.withdrawn_prefixes].into_iter().chain(gone.map(|nlri| &nlri.prefixes))
        {
            for prefix in undo_guess(list, plain)? {
                self.withdraw(peer, prefix);
            }
        }
        let multiprotocol = come.map(|nlri| (&nlri.prefixes, nlri.next_hop.map(|hop| hop.addr())));
        for (list, next_hop) in
            [(&update.announced_prefixes, attributes.next_hop())].into_iter().chain(multiprotocol)
        {
            undo_guess(list, plain)?
                .into_iter()
                .try_for_each(|prefix| self.announce(peer, prefix, attributes, next_hop))?;
        }
        Ok(())
    }

    fn withdraw(&mut self, peer: IpAddr, NetworkPrefix { prefix, path_id }: NetworkPrefix) {
        let prefix = Prefix::covering(prefix);
        let (Some(&session), Some((_, paths))) =
            (self.sessions.get(&peer), self.paths.get_mut(&prefix))
        else {
            return;
        };
        self.path_count -= paths.len();
        paths.retain(|path| {
            (path.session, path.path_id) != (session, path_id.unwrap_or(0))
                && !self.is_over[path.session as usize]
        });
        self.path_count += paths.len();
        if paths.is_empty() {
            self.paths.remove(&prefix);
            self.prefixes[prefix.family() as usize] -= 1;
        }
    }

    fn announce(
        &mut self,
        peer: IpAddr,
        route: NetworkPrefix,
        attributes: &Attributes,
        next_hop: Option<IpAddr>,
    ) -> Checked<()> {
        self.withdraw(peer, route);
        let session = *self.sessions.entry(peer).or_insert_with(|| {
            self.is_over.push(false);
            self.is_over.len() as u32 - 1
        });
        let next_hop = *self.next_hop_indices.entry(next_hop).or_insert_with(|| {
            self.next_hops.push(next_hop);
            self.next_hops.len() as u32 - 1
        });
        let as_path_length = attributes.as_path().map_or(0, |path| path.route_len() as u16);
        let prefix = Prefix::covering(route.prefix);
        let (record, paths) = self.paths.entry(prefix).or_default();
        self.prefixes[prefix.family() as usize] += usize::from(paths.is_empty());
        paths.push(Path { session, path_id: route.path_id.unwrap_or(0), as_path_length, next_hop });
        *record = self.record;
        self.path_count += 1;
        if self.path_count.max(self.next_hops.len()).max(self.is_over.len()) > MAX_PATHS {
            return Err(format!("more than {MAX_PATHS} paths, which is the limit"));
        }
        check_limit(prefix.family(), self.prefixes[prefix.family() as usize])
    }
}

fn next_hop(attributes: &Attributes) -> Option<IpAddr> {
    let multiprotocol = attributes.get_reachable_nlri().and_then(|nlri| nlri.next_hop);
    multiprotocol.map(|hop| hop.addr()).or(attributes.next_hop())
}

fn octets(prefix: &NetworkPrefix) -> usize {
    prefix.prefix.prefix_len().div_ceil(8).into()
}

/// The entry count of a RIB record. The parser stops quietly at an entry that it cannot read.
fn declared_entries(record: &[u8], prefix: NetworkPrefix) -> usize {
    const SEQUENCE_AND_LENGTH: usize = 5;
    let count = record
        .get(HEADER_LEN + SEQUENCE_AND_LENGTH + octets(&prefix)..)
        .and_then(<[u8]>::first_chunk);
    count.map_or(0, |&count| u16::from_be_bytes(count).into())
}

/// Some routers log ADD-PATH updates under the plain subtypes, so where a prefix starts with a zero
/// the parser guesses that path ids follow. But a default route starts so too. The second octet
/// tells them apart: it is zero in a router's small ids, and else the next prefix's length.
fn undo_guess(list: &[NetworkPrefix], plain: Option<&[u8]>) -> Checked<Vec<NetworkPrefix>> {
    let guessed =
        list.iter().enumerate().find_map(|(index, prefix)| Some((index, prefix.path_id?)));
    let (Some(record), Some((first, id @ 0x1_0000..))) = (plain, guessed) else {
        return Ok(list.into());
    };
    let length: usize = list[first..]
        .iter()
        .map(|prefix| 4 * usize::from(prefix.path_id.is_some()) + 1 + octets(prefix))
        .sum();
    let bytes = record.windows(length).rfind(|bytes| bytes.starts_with(&id.to_be_bytes()));
    let family = Prefix::covering(list[first].prefix).family();
    let afi = if list[first].prefix.addr().is_ipv4() { Afi::Ipv4 } else { Afi::Ipv6 };
    let rest =
        bytes.and_then(|bytes| parse_nlri_list(bytes[1..].to_vec().into(), false, &afi).ok());
    let default = NetworkPrefix { prefix: Prefix::everything(family).net(), path_id: None };
    let rest = rest.ok_or("the record is malformed: its prefixes cannot be told from path ids")?;
    Ok([&list[..first], &[default], &rest].concat())
}
