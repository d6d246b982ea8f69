//! Which gateway has which stream. Sources flood that, and gateways with listeners join.
//!
//! An announcement also claims a block of session ids, which the stream's trees take in turn. Of
//! two sources that claim one block, that with the greater node id takes another.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use orbway_wire::{NodeId, PortSet, SessionId};

use crate::{
    MAX_TREES, Outgoing, RETRY, Router, Stream,
    message::{Claim, Message},
    router::Turn,
};

/// How many session ids a stream has.
pub const BLOCK: u16 = 4;
/// Lower ids are for operators.
const FIRST: u16 = 0x8000;
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(30);
const CLAIM_LIFETIME: Duration = Duration::from_secs(100);

pub struct Known {
    first: SessionId,
    expires: Instant,
    /// How many requests to join have had no answer, and when the next is due.
    joining: Option<(u32, Instant)>,
}

#[derive(Default)]
pub struct Directory {
    pub streams: BTreeMap<(NodeId, Stream), Known>,
    announced: Option<Instant>,
    announce_at: Option<Instant>,
    /// The count of new groups that it has solicited for, and when it may again.
    solicited: (u64, Option<Instant>),
}

impl Directory {
    pub fn is_empty(&self) -> bool {
        self.streams.is_empty()
    }

    pub fn announce_soon(&mut self, now: Instant) {
        self.announce_at = Some(self.announced.map_or(now, |last| last + RETRY));
    }
}

impl Router {
    /// The first id of a block that no one is known to have.
    pub(crate) fn free_block(&mut self) -> Option<SessionId> {
        let claimed = self.directory.streams.values().map(|known| known.first);
        let taken = claimed
            .chain(self.roots.values().map(|root| root.first))
            .chain(self.entries.keys().copied());
        let taken: BTreeSet<u16> = taken.map(|id| id.0 / BLOCK).collect();
        let blocks = FIRST / BLOCK..u16::MAX / BLOCK;
        let start = self.random.u16(blocks.clone());
        (start..blocks.end)
            .chain(blocks)
            .find(|block| !taken.contains(block))
            .map(|block| SessionId(block * BLOCK))
    }

    /// Gives a stream other session ids, for a tree that is built at `time`.
    pub(crate) fn renumber(&mut self, stream: Stream, time: Instant) {
        if let Some((first, root)) = self.free_block().zip(self.roots.get_mut(&stream)) {
            root.first = first;
            root.update_at = Some(time);
            self.announce([stream]);
        }
    }

    /// Says of each stream that it starts here, or no longer does.
    pub(crate) fn announce(&mut self, streams: impl IntoIterator<Item = Stream>) {
        let claim =
            |stream| Claim { stream, first: self.roots.get(&stream).map(|root| root.first) };
        let claims: Vec<Claim> = streams.into_iter().map(claim).collect();
        self.outgoing.extend(
            claims
                .chunks(Message::BATCH)
                .map(|some| Outgoing::Flood(Message::Announce(some.into()))),
        );
    }
}

impl Turn<'_> {
    pub fn handle_claims(&mut self, source: NodeId, claims: &[Claim]) {
        let router = &mut *self.router;
        let expires = self.now + CLAIM_LIFETIME;
        if source == router.id || !router.listeners.has_ports() {
            return;
        }
        for &Claim { stream, first } in claims {
            let streams = &mut router.directory.streams;
            let old = streams.remove(&(source, stream));
            let Some(first) = first else { continue };
            if streams.len() >= MAX_TREES {
                router.counters.streams_refused += 1;
                continue;
            }
            streams.insert(
                (source, stream),
                Known { first, expires, joining: old.and_then(|old| old.joining) },
            );
            let rival =
                router.roots.iter().find(|(_, root)| root.first == first).map(|(&own, _)| own);
            match rival {
                Some(own) if router.id > source => router.renumber(own, self.now),
                Some(own) => router.announce([own]),
                None => {}
            }
        }
    }

    /// Announces, solicits and joins. Returns whether any of that is still to do.
    pub fn tend_directory(&mut self) -> bool {
        let now = self.now;
        let router = &mut *self.router;
        let directory = &mut router.directory;
        directory.streams.retain(|_, known| known.expires > now);

        // A new group's source may have announced itself before this gateway could hear.
        let is_curious = directory.solicited.0 != router.listeners.new_groups;
        if is_curious
            && self.network.up() != PortSet::default()
            && directory.solicited.1.is_none_or(|time| time <= now)
        {
            directory.solicited = (router.listeners.new_groups, Some(now + RETRY));
            router.outgoing.push_back(Outgoing::Flood(Message::Solicit));
        }

        let joined: BTreeSet<_> =
            router.entries.values().map(|entry| (entry.tree.source, entry.tree.stream)).collect();
        let mut joins = Vec::new();
        let mut is_joining = false;
        for (&key, known) in &mut directory.streams {
            if joined.contains(&key) || router.listeners.ports(key.1) == PortSet::default() {
                known.joining = None;
                continue;
            }
            is_joining = true;
            let (tries, time) = known.joining.unwrap_or((0, now));
            if time <= now {
                known.joining = Some((tries.saturating_add(1), now + RETRY * tries.clamp(1, 5)));
                joins.push((key, tries));
            }
        }

        if directory.announce_at.is_none_or(|time| time <= now) {
            directory.announced = Some(now);
            directory.announce_at = Some(now + ANNOUNCE_INTERVAL);
            router.announce(router.roots.keys().copied().collect::<Vec<_>>());
        }
        let member = router.id;
        for ((source, stream), tries) in joins {
            match tries {
                // A request goes hop by hop, and may run into a failure. The DCN finds a way round.
                1.. => self.router.outgoing.push_back(Outgoing::Node(
                    source,
                    Message::Join { source, stream, member, hops: 0 },
                )),
                0 => self.handle_join(source, stream, member, 0),
            }
        }
        is_curious || is_joining
    }
}
