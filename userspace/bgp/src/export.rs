//! The Adj-RIBs-Out, and the UPDATEs that keep each peer's copy equal to them.
//!
//! A change only marks its prefix. Messages are made when the peer can take them, so a slow peer
//! costs at most one mark for each prefix, and stalls no other.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    rc::Rc,
    time::Instant,
};

use orbway_routes::Prefix;
use orbway_wire::ip::Family;
use smallvec::SmallVec;

use crate::{
    ConnectionId, Speaker,
    packet::{Attributes, Community, Encoded, FAMILIES, Message, Nlri, Update},
    policy::{Matches, Relation, mark},
    rib::{Kind, PeerId, Route},
    rib_out::{RibOut, Sent},
    session::{Connection, Peer, State},
    tasks::Task,
};

/// Prefixes are taken this many at a time. Those with the same attributes share messages.
const BATCH: usize = 1024;

impl Peer {
    /// Marks `prefix` as changed.
    pub fn queue(&mut self, prefix: Prefix, is_best_new: bool) {
        let family = prefix.family() as usize;
        let cares = self.session().is_some_and(|session| {
            session.families[family] && (is_best_new || session.formats[1].add_path[family])
        });
        if cares && (!self.exports_nothing || self.rib_out.sent.get(prefix).is_some()) {
            self.rib_out.pending.insert(prefix);
        }
    }

    /// Has `prefix` sent again although it is unchanged, as a ROUTE-REFRESH asks.
    pub fn queue_again(&mut self, prefix: Prefix) {
        let Some(sent) = self.rib_out.sent.get_mut(prefix) else { return };
        for (_, hash) in sent {
            *hash = 0;
        }
        self.rib_out.pending.insert(prefix);
    }
}

/// The prefixes that go out with the same attributes.
struct Group {
    encoded: Option<(Encoded, u64)>,
    nlri: Vec<Nlri>,
}

impl Speaker {
    /// Whether the route may go to this peer at all.
    fn may_export(&self, route: &Route, to: &Peer) -> bool {
        let attributes = route.attributes();
        let is_internal = to.source.kind == Kind::Internal;
        let has = |community| attributes.communities().contains(&community);
        let is_client =
            |id| self.peers.get(&id).is_some_and(|peer: &Peer| peer.config.reflector_client);
        let is_allowed = match route.source.kind {
            Kind::Tunnel => false,
            Kind::Pin(is_told) => is_told && is_internal,
            Kind::Internal if is_internal => {
                to.config.reflector_client || is_client(route.source.peer)
            }
            // Every peer gateway has its own session with every other.
            Kind::Satellite(_) => to.node.is_none(),
            _ => true,
        };
        // A path through us must have a customer at one end.
        let pays = route.class == Some(Relation::Customer) || attributes.as_path.length() == 0;
        let stays_inside = has(Community::NO_EXPORT)
            || has(Community::NO_EXPORT_SUBCONFED)
            || attributes.as_path.iter().any(|asn| asn == to.config.asn)
            || (!pays && matches!(to.config.relation, Some(Relation::Peer | Relation::Provider)));
        is_allowed
            && route.source.peer != to.source.peer
            && !has(Community::NO_ADVERTISE)
            && (is_internal || !stays_inside)
    }

    fn export(
        &self,
        route: &Route,
        preference: u32,
        matches: &Matches,
        (to, session): (&Peer, &Connection),
        family: Family,
    ) -> Option<Encoded> {
        let asn = self.config.asn;
        let is_internal = to.source.kind == Kind::Internal;
        let kind = route.source.kind;
        let mut attributes =
            Attributes { local_pref: Some(preference), ..route.attributes().clone() };
        if !is_internal && attributes.as_path.length() > 0 {
            attributes.med = None;
        }
        let tells_class = is_internal || to.config.relation == Some(Relation::Sibling);
        mark::set(
            &mut attributes,
            asn,
            mark::RELATION,
            if tells_class { route.class.map(|class| class as u32) } else { None },
        );
        if !(is_internal && kind == Kind::Internal) {
            let exit = if let (Kind::Satellite(node), true) = (kind, is_internal) {
                Some(node.0.into())
            } else {
                None
            };
            mark::set(&mut attributes, asn, mark::EXIT, exit);
        }
        let cost = route.next_hop.reach.get().map_or(0, |reach| reach.cost);
        // Within the AS our own number would look like a loop.
        to.export.apply(
            matches,
            &mut attributes,
            if is_internal { route.attributes().as_path.neighbour().unwrap_or(asn) } else { asn },
            cost,
        );
        if !is_internal {
            attributes.as_path = attributes.as_path.prepended(asn, 1);
            attributes.local_pref = None;
            for optional in attributes.optional.iter_mut() {
                (optional.originator, optional.clusters) = (None, Vec::new());
            }
        } else if attributes.as_path.iter().any(|each| each == asn) {
            attributes.as_path = route.attributes().as_path.clone();
        } else if kind == Kind::Internal {
            let optional = attributes.optional_mut();
            optional.originator.get_or_insert(route.source.router_id);
            optional.clusters.insert(0, self.config.cluster_id.unwrap_or(self.config.id()));
        }
        let keeps_next_hop = is_internal
            && (matches!(kind, Kind::Internal | Kind::Pin(_))
                || (kind == Kind::External && !to.config.next_hop_self));
        let next_hop =
            if keeps_next_hop { route.next_hop.address } else { session.locals[family as usize]? };
        Encoded::new(&attributes, next_hop, session.formats[1])
    }

    /// Appends what is to be sent on a connection. Call it whenever the last has gone out.
    pub fn poll_transmit(&mut self, id: ConnectionId, out: &mut Vec<u8>, now: Instant) {
        let Some(connection) = self.connection(id) else { return };
        connection.drained = now;
        out.append(&mut connection.output);
        let format = connection.formats[1];
        let start = out.len();
        if connection.state != State::Established || self.deferred_until.is_some() {
            return;
        }
        let Some(mut rib_out) = self
            .peers
            .get_mut(&id.0)
            .filter(|peer| !peer.rib_out.is_idle())
            .map(|peer| std::mem::take(&mut peer.rib_out))
        else {
            return;
        };
        self.send_batch(id.0, &mut rib_out, out);
        if rib_out.pending.is_empty() && !self.sweeps.has(Task::Export(id.0)) {
            for family in FAMILIES {
                if std::mem::take(&mut rib_out.is_loading[family as usize]) {
                    Message::Update(Update::end_of_rib(family)).encode(out, format);
                }
            }
        }
        rib_out.interrupted_at = (out.is_empty() && !rib_out.pending.is_empty()).then_some(now);
        if let Some(peer) = self.peers.get_mut(&id.0) {
            peer.rib_out = rib_out;
            peer.updates[1] += count_messages(&out[start..]);
        }
    }

    fn send_batch(&self, id: PeerId, rib_out: &mut RibOut, out: &mut Vec<u8>) {
        let Some((peer, session)) =
            self.peers.get(&id).and_then(|peer| Some((peer, peer.session()?)))
        else {
            return rib_out.pending.clear();
        };
        let mut candidates = HashMap::new();
        let mut indices = HashMap::new();
        let mut groups = Vec::<Group>::new();
        let mut withdrawn = Vec::new();
        for prefix in std::iter::from_fn(|| rib_out.pending.pop_first()).take(BATCH) {
            let paths = self.table.get(prefix).map_or(&[][..], |paths| paths);
            let sends_all = session.formats[1].add_path[prefix.family() as usize];
            let before = rib_out.sent.get(prefix).cloned().unwrap_or_default();
            let has_satellite = paths.iter().any(|path| path.route.is_by_satellite());
            let preferences = match &self.satellite {
                Some(satellite) if has_satellite => Some(satellite.preferences(prefix, paths)),
                _ => None,
            };
            let mut after = SmallVec::<[Sent; 1]>::new();
            for path in
                paths.iter().filter(|path| path.is_best || (sends_all && path.route.is_eligible()))
            {
                let route = &*path.route;
                let key = Rc::as_ptr(&path.route);
                let rules = candidates.entry(key).or_insert_with(|| {
                    self.may_export(route, peer).then(|| peer.export.candidates(route.attributes()))
                });
                let Some(matches) =
                    rules.as_ref().and_then(|rules| peer.export.verdict(rules, prefix))
                else {
                    continue;
                };
                let preference =
                    preferences.as_ref().map_or(route.preference, |all| all.of(route)).unwrap_or(0);
                let index = *indices
                    .entry((key, preference, matches, prefix.is_ipv4()))
                    .or_insert_with_key(|(_, _, matches, _)| {
                        let encoded = self.export(
                            route,
                            preference,
                            matches,
                            (peer, session),
                            prefix.family(),
                        );
                        let hashed = encoded.map(|encoded| {
                            (
                                BuildHasherDefault::<DefaultHasher>::new().hash_one(&encoded) | 1,
                                encoded,
                            )
                        });
                        groups.push(Group {
                            encoded: hashed.map(|(hash, encoded)| (encoded, hash)),
                            nlri: Vec::new(),
                        });
                        groups.len() - 1
                    });
                let Group { encoded: Some((_, hash)), nlri } = &mut groups[index] else { continue };
                let path_id = if sends_all { u32::from(path.own_id) + 1 } else { 0 };
                nlri.extend(
                    (!before.contains(&(path_id, *hash))).then_some(Nlri { prefix, path_id }),
                );
                after.push((path_id, *hash));
            }
            let gone = before.iter().filter(|old| after.iter().all(|new| new.0 != old.0));
            withdrawn.extend(gone.map(|&(path_id, _)| Nlri { prefix, path_id }));
            if after != before {
                rib_out.sent.set(prefix, Some(after).filter(|after| !after.is_empty()));
            }
        }
        // With several paths to a prefix, the new must be there before the old goes.
        for Group { encoded, nlri } in groups {
            if let Some((encoded, _)) = encoded {
                encoded.announce(out, &nlri);
            }
        }
        Message::Update(Update { withdrawn, ..Update::default() }).encode(out, session.formats[1]);
    }
}

fn count_messages(mut bytes: &[u8]) -> u64 {
    let mut next =
        || bytes.split_off(..usize::from(u16::from_be_bytes(bytes.get(16..18)?.try_into().ok()?)));
    std::iter::from_fn(|| next().map(drop)).count() as u64
}
