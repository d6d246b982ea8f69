//! What a stream's gateway does: keep its members, and replace its tree.
//!
//! The paper updates a tree in place. Here the next is built beside it, under another session id,
//! and takes the stream once it reaches every member. Each packet travels one whole tree, so the
//! members that stay lose none and get none twice.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use orbway_wire::{NodeId, Port, PortSet, SessionId};

use crate::{
    EXPIRY, MAX_MEMBERS, MAX_STREAMS, REFRESH, RETRY, Stream, Tree,
    directory::BLOCK,
    message::{Hop, News, Walk, Wanted},
    restart::RECOVERY_TIME,
    router::Turn,
};

/// How long a new tree waits for members that it does not reach.
const SETUP_TIMEOUT: Duration = Duration::from_millis(3500);
/// How long an old tree stays, for the packets that are on it.
const DRAIN_TIME: Duration = Duration::from_millis(500);
/// The least time between two updates for congestion, which the stream itself may cause.
const CONGESTION_HOLD_DOWN: Duration = Duration::from_secs(10);

pub struct Member {
    heard: Instant,
    /// From it up to the root, in the tree that last reached it.
    pub path: Vec<Hop>,
}

pub struct Growth {
    pub tree: Tree,
    started: Instant,
    pub reached: BTreeSet<NodeId>,
    /// When a setup for each other member is due again.
    asked: BTreeMap<NodeId, Instant>,
}

pub struct Root {
    /// Where the stream comes in.
    pub port: Port,
    /// The first of its session ids.
    pub first: SessionId,
    pub members: BTreeMap<NodeId, Member>,
    pub active: Option<Growth>,
    pub next: Option<Growth>,
    retiring: Option<(Tree, Instant)>,
    pub notifications: usize,
    pub updates: u64,
    /// When another tree is to be built.
    pub update_at: Option<Instant>,
    /// The first tree does not take the stream before this, so that members have time to join.
    held_until: Instant,
    refresh_at: Instant,
    /// The active session's count of packets, and when that last grew.
    flow: (u64, Instant),
}

impl Growth {
    fn new(tree: Tree, started: Instant) -> Self {
        Self { tree, started, reached: BTreeSet::new(), asked: BTreeMap::new() }
    }
}

impl Root {
    fn new(port: Port, first: SessionId, now: Instant) -> Self {
        Self {
            port,
            first,
            members: BTreeMap::new(),
            active: None,
            next: None,
            retiring: None,
            notifications: 0,
            updates: 0,
            update_at: None,
            held_until: now,
            refresh_at: now + REFRESH,
            flow: (0, now),
        }
    }

    fn growths(&mut self) -> impl Iterator<Item = &mut Growth> {
        self.active.iter_mut().chain(&mut self.next)
    }

    fn trees(&self) -> impl Iterator<Item = Tree> + use<> {
        let [active, next] =
            [&self.active, &self.next].map(|each| each.as_ref().map(|growth| growth.tree));
        [active, next, self.retiring.map(|(tree, _)| tree)].into_iter().flatten()
    }

    fn admit(&mut self, node: NodeId, now: Instant) -> Option<&mut Member> {
        if !self.members.contains_key(&node) && self.members.len() < MAX_MEMBERS {
            self.members.insert(node, Member { heard: now, path: Vec::new() });
            self.notifications += 1;
        }
        let member = self.members.get_mut(&node)?;
        member.heard = now;
        Some(member)
    }

    fn forget(&mut self, node: NodeId) {
        self.notifications += usize::from(self.members.remove(&node).is_some());
        for growth in self.growths() {
            growth.reached.remove(&node);
            growth.asked.remove(&node);
        }
    }

    fn update_by(&mut self, time: Instant) {
        self.update_at = Some(self.update_at.map_or(time, |old| old.min(time)));
    }
}

impl Turn<'_> {
    pub fn open_root(&mut self, stream: Stream, port: Port) -> bool {
        let router = &mut *self.router;
        let now = self.now;
        if !router.listeners.is_querier(port, stream.group) {
            return false;
        }
        let Some(first) = (router.roots.len() < MAX_STREAMS).then(|| router.free_block()).flatten()
        else {
            router.counters.streams_refused += 1;
            return false;
        };
        let held_until = now + Duration::from_millis(router.config.hold_ms.into());
        router.roots.insert(
            stream,
            Root { update_at: Some(now), held_until, ..Root::new(port, first, now) },
        );
        router.announce([stream]);
        true
    }

    /// Goes on with an earlier daemon's tree. No other takes its place until its members are known.
    pub fn adopt_root(&mut self, tree: Tree, port: Port) {
        let now = self.now;
        let first = SessionId(tree.session.0 / BLOCK * BLOCK);
        let active = Some(Growth::new(tree, now));
        let held_until = now + RECOVERY_TIME;
        self.router.roots.insert(
            tree.stream,
            Root { active, updates: 1, held_until, refresh_at: now, ..Root::new(port, first, now) },
        );
        self.network.set_stream(tree.stream, Some(tree.session));
    }

    /// Takes a member whose request met no tree on its way.
    pub fn enlist(&mut self, stream: Stream, node: NodeId) {
        let Some(root) = self.router.roots.get_mut(&stream) else { return };
        self.router.counters.refused += u64::from(root.admit(node, self.now).is_none());
        for growth in root.growths() {
            _ = growth.reached.remove(&node);
        }
    }

    pub fn handle_news(&mut self, tree: Tree, news: News, path: Vec<Hop>) {
        let now = self.now;
        let Some(root) = self.router.roots.get_mut(&tree.stream) else { return };
        let newest = root.next.as_ref().or(root.active.as_ref());
        let started = newest.filter(|growth| growth.tree == tree).map(|growth| growth.started);
        match (news, path.first()) {
            (News::Joined(node), _) if root.admit(node, now).is_some() => {
                for growth in root.growths().filter(|growth| growth.tree == tree) {
                    growth.reached.remove(&node);
                    growth.asked.insert(node, now + RETRY);
                }
            }
            (News::Present, Some(&(node, _))) => {
                let Some(member) = root.admit(node, now) else { return };
                if started.is_some() || member.path.is_empty() {
                    member.path = path;
                }
                for growth in root.growths().filter(|growth| growth.tree == tree) {
                    _ = growth.reached.insert(node);
                }
            }
            (News::Left(node), _) => root.forget(node),
            // A tree that is being built goes round what failed before it.
            (News::Failed, _) if started.is_some() => root.update_by(now),
            (News::Congested, _) => {
                if let Some(started) = started {
                    root.update_by(started + CONGESTION_HOLD_DOWN);
                }
            }
            (News::Conflict, _) if root.update_at.is_none() => {
                if let Some(started) = started {
                    self.router.renumber(tree.stream, started + RETRY);
                }
            }
            _ => {}
        }
    }

    /// Starts the next tree, with no branch yet.
    fn begin(&mut self, stream: Stream) {
        let now = self.now;
        let source = self.router.id;
        self.router.last_generation += 1;
        let generation = self.router.last_generation;
        let Some(root) = self.router.roots.get_mut(&stream) else { return };
        let session = SessionId(
            root.first.0
                + root
                    .active
                    .as_ref()
                    .map_or(0, |active| (active.tree.session.0 % BLOCK + 1) % BLOCK),
        );
        let tree = Tree { source, stream, session, generation };
        if !self.create(tree, None, PortSet::default()) {
            self.router.counters.refused += 1;
            return self.router.renumber(stream, now + RETRY);
        }
        let Some(root) = self.router.roots.get_mut(&stream) else { return };
        root.next = Some(Growth::new(tree, now));
        root.update_at = None;
        root.notifications = 0;
    }

    /// Sends setups for the members that its trees do not reach yet.
    fn ask(&mut self, stream: Stream) {
        let now = self.now;
        let is_planned = self.router.config.planned;
        let Some(Root { active, next, members, .. }) = self.router.roots.get_mut(&stream) else {
            return;
        };
        let mut setups = Vec::new();
        for Growth { tree, reached, asked, .. } in active.iter_mut().chain(next) {
            let is_whole = is_planned && asked.is_empty();
            let due = members.iter().filter(|(node, _)| {
                !reached.contains(node) && asked.get(node).is_none_or(|&time| time <= now)
            });
            let wanted = due.map(|(&node, member)| Wanted {
                via: if is_whole {
                    member.path.get(1).map(|&(satellite, _)| satellite)
                } else {
                    None
                },
                ..Wanted::plain(node)
            });
            let wanted: Vec<Wanted> = wanted.collect();
            asked.extend(wanted.iter().map(|each| (each.node, now + RETRY)));
            setups.extend((!wanted.is_empty()).then_some((*tree, wanted)));
        }
        for (tree, wanted) in setups {
            self.branch_out(tree, Walk::default(), wanted);
        }
    }

    /// Gives the stream to the next tree, if that is ready.
    fn switch(&mut self, stream: Stream) {
        let now = self.now;
        let Some(root) = self.router.roots.get_mut(&stream) else { return };
        let is_ready = |next: &mut Growth| {
            let is_whole = root.members.keys().all(|node| next.reached.contains(node));
            now >= root.held_until && (is_whole || now >= next.started + SETUP_TIMEOUT)
        };
        let Some(next) = root.next.take_if(is_ready) else { return };
        self.network.set_stream(stream, Some(next.tree.session));
        let has_flowed = root
            .active
            .as_ref()
            .is_some_and(|old| self.network.packets(old.tree.session) != root.flow.0);
        root.flow =
            (self.network.packets(next.tree.session), if has_flowed { now } else { root.flow.1 });
        root.retiring = root.active.replace(next).map(|old| (old.tree, now + DRAIN_TIME));
        root.updates += 1;
        self.router.edition += 1;
    }

    fn tend_root(&mut self, stream: Stream) {
        let now = self.now;
        let config = self.router.config;
        let Some(root) = self.router.roots.get_mut(&stream) else { return };
        let silent = root.members.iter().filter(|(_, member)| member.heard + EXPIRY <= now);
        for node in silent.map(|(&node, _)| node).collect::<Vec<_>>() {
            root.forget(node);
        }
        if root.notifications > config.threshold(root.members.len()) {
            root.update_by(now);
        }
        if let Some((tree, _)) = root.retiring.take_if(|(_, time)| *time <= now) {
            self.tear_down(tree);
            return self.tend_root(stream);
        }
        let is_due = root.next.is_none()
            && root.retiring.is_none()
            && root.update_at.is_some_and(|time| time <= now);
        let mut refreshed = Vec::new();
        if root.refresh_at <= now {
            root.refresh_at = now + REFRESH;
            refreshed.extend(root.growths().map(|growth| growth.tree));
            let packets =
                root.active.as_ref().map(|active| self.network.packets(active.tree.session));
            if let Some(packets) = packets.filter(|&packets| packets != root.flow.0) {
                root.flow = (packets, now);
            } else if now
                >= root.flow.1.max(root.held_until) + Duration::from_secs(config.idle_s.into())
            {
                return self.close_root(stream);
            }
        }
        for tree in refreshed {
            self.refresh(tree);
        }
        if is_due {
            self.begin(stream);
        }
        self.ask(stream);
        self.switch(stream);
    }

    fn close_root(&mut self, stream: Stream) {
        let Some(root) = self.router.roots.remove(&stream) else { return };
        self.network.set_stream(stream, None);
        self.router.announce([stream]);
        for tree in root.trees() {
            self.tear_down(tree);
        }
    }

    pub fn tend_roots(&mut self) {
        for stream in self.router.roots.keys().copied().collect::<Vec<_>>() {
            self.tend_root(stream);
        }
    }
}
