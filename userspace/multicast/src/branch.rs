//! A node's entry in a tree, and the messages that pass along the tree's links.
//!
//! An entry has one parent, and XDP takes the session's frames from that port alone. So whatever
//! is lost, repeated or raced, no frame loops and none arrives twice. What is left over expires
//! when the root's refreshes stop reaching it.

use std::time::Instant;

use orbway_wire::{NodeId, Port, PortSet};

use crate::{
    EXPIRY, Flags, MAX_HOPS, MAX_TREES, Tree,
    message::{Hop, Message, News},
    router::Turn,
};

pub struct Entry {
    pub tree: Tree,
    /// A root has none.
    pub parent: Option<Port>,
    pub children: PortSet,
    /// The ground ports with listeners.
    pub local: PortSet,
    pub expires: Instant,
}

impl Entry {
    fn flags(&self) -> Flags {
        Flags { parent: self.parent, ports: PortSet(self.children.0 | self.local.0) }
    }
}

impl Turn<'_> {
    pub fn entry(&mut self, tree: Tree) -> Option<&mut Entry> {
        self.router.entries.get_mut(&tree.session).filter(|entry| entry.tree == tree)
    }

    /// Makes an entry, unless its session id is taken or there is no room.
    pub fn create(&mut self, tree: Tree, parent: Option<Port>, children: PortSet) -> bool {
        match self.router.entries.get(&tree.session).map(|old| old.tree) {
            Some(old) if old.source == tree.source && old.generation < tree.generation => {
                self.tear_down(old)
            }
            Some(_) => return false,
            None if self.router.entries.len() >= MAX_TREES => return false,
            None => {}
        }
        let entry = Entry {
            tree,
            parent,
            children,
            local: self.local_ports(tree),
            expires: self.now + EXPIRY,
        };
        let is_set = self.network.set_session(tree.session, Some(entry.flags()));
        self.router.edition += 1;
        self.router.entries.extend(is_set.then_some((tree.session, entry)));
        is_set
    }

    fn local_ports(&self, Tree { source, stream, .. }: Tree) -> PortSet {
        let ports = self.router.listeners.ports(stream);
        let root = if source == self.router.id { self.router.roots.get(&stream) } else { None };
        root.map_or(ports, |root| ports.with(root.port, false))
    }

    /// Changes an entry, and the forwarding table with it.
    pub fn change(&mut self, tree: Tree, change: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.entry(tree) else { return };
        let before = entry.flags();
        change(entry);
        let flags = entry.flags();
        if flags != before {
            self.router.edition += 1;
            self.router.counters.refused +=
                u64::from(!self.network.set_session(tree.session, Some(flags)));
        }
    }

    pub fn remove(&mut self, tree: Tree) -> Option<Entry> {
        self.entry(tree)?;
        self.router.edition += 1;
        self.network.set_session(tree.session, None);
        self.router.entries.remove(&tree.session)
    }

    /// Removes an entry and all below it.
    pub fn tear_down(&mut self, tree: Tree) {
        let children = self.remove(tree).map(|entry| entry.children).unwrap_or_default();
        for port in children.iter() {
            self.send(port, Message::Teardown(tree));
        }
    }

    /// Leaves the tree if nothing here needs it. The first node that stays tells the root of a
    /// `member` that has gone.
    pub fn prune(&mut self, tree: Tree, member: Option<NodeId>) {
        let is_settled = self.router.moves.is_settled(self.now);
        let Some(entry) = self.entry(tree) else { return };
        match entry.parent {
            Some(parent) if is_settled && entry.flags().ports == PortSet::default() => {
                self.remove(tree);
                self.send(parent, Message::Leave(tree, member));
            }
            _ => {
                if let Some(member) = member {
                    self.report(tree, News::Left(member), Vec::new());
                }
            }
        }
    }

    /// Passes news towards the root.
    pub fn report(&mut self, tree: Tree, news: News, mut path: Vec<Hop>) {
        match self.entry(tree).map(|entry| entry.parent) {
            Some(Some(parent)) => {
                let delay = self.network.neighbor(parent).map_or(0, |(_, delay)| delay.as_micros());
                path.push((self.router.id, delay.try_into().unwrap_or(u32::MAX)));
                self.send(parent, Message::Report { tree, news, path });
            }
            Some(None) => self.handle_news(tree, news, path),
            None => {}
        }
    }

    pub fn handle_report(&mut self, tree: Tree, port: Port, news: News, path: Vec<Hop>) {
        let id = self.router.id;
        let is_circling = path.len() >= MAX_HOPS || path.iter().any(|&(node, _)| node == id);
        if self.entry(tree).is_some() && !is_circling {
            // Its sender takes this node for its parent, even if a late Leave has said otherwise.
            self.change(tree, |entry| {
                entry.children = entry
                    .children
                    .with(port, news == News::Present || entry.children.contains(port))
            });
            self.report(tree, news, path);
        } else if self.router.moves.is_settled(self.now) {
            self.send(port, Message::Teardown(tree));
        }
    }

    pub fn handle_teardown(&mut self, tree: Tree, port: Port) {
        if self.entry(tree).is_some_and(|entry| entry.parent == Some(port)) {
            self.tear_down(tree);
        }
    }

    pub fn handle_leave(&mut self, tree: Tree, port: Port, member: Option<NodeId>) {
        self.change(tree, |entry| entry.children = entry.children.with(port, false));
        self.prune(tree, member);
    }

    pub fn handle_refresh(&mut self, tree: Tree, port: Port) {
        if self.entry(tree).is_some_and(|entry| entry.parent == Some(port)) {
            self.refresh(tree);
        } else if self.router.moves.is_settled(self.now) {
            self.send(port, Message::Leave(tree, None));
        }
    }

    /// Keeps an entry and those below it, and tells the root how things are here.
    pub fn refresh(&mut self, tree: Tree) {
        let now = self.now;
        let Some(entry) = self.entry(tree) else { return };
        entry.expires = now + EXPIRY;
        let children = entry.children;
        let is_member = entry.parent.is_some() && entry.local != PortSet::default();
        for port in children.iter() {
            self.send(port, Message::Refresh(tree));
        }
        if is_member {
            self.report(tree, News::Present, Vec::new());
        }
        if children.iter().any(|port| self.network.is_congested(port)) {
            self.report(tree, News::Congested, Vec::new());
        }
    }

    fn trees(&self, test: impl Fn(&Entry) -> bool) -> Vec<Tree> {
        self.router.entries.values().filter(|entry| test(entry)).map(|entry| entry.tree).collect()
    }

    /// The members below a lost link join again by themselves, while the root builds a new tree.
    pub fn lose_port(&mut self, port: Port) {
        for tree in self.trees(|entry| entry.parent == Some(port)) {
            self.tear_down(tree);
        }
        for tree in self.trees(|entry| entry.children.contains(port)) {
            self.report(tree, News::Failed, Vec::new());
            self.handle_leave(tree, port, None);
        }
    }

    /// Follows the listeners, and removes what has expired or leads nowhere.
    pub fn tend_entries(&mut self) {
        let id = self.router.id;
        let now = self.now;
        for tree in self.trees(|entry| entry.parent.is_some() && entry.expires <= now) {
            self.tear_down(tree);
        }
        self.router.relearning_until.take_if(|time| *time <= now);
        let knows_listeners = self.router.relearning_until.is_none();
        let is_outdated = |entry: &Entry| {
            let local = self.local_ports(entry.tree);
            local != entry.local && (knows_listeners || local.0 & entry.local.0 == entry.local.0)
        };
        for tree in self.trees(is_outdated) {
            let local = self.local_ports(tree);
            self.change(tree, |entry| entry.local = local);
            match local == PortSet::default() {
                _ if tree.source == id => {}
                true => self.prune(tree, Some(id)),
                false => self.report(tree, News::Present, Vec::new()),
            }
        }
        for tree in self.trees(|entry| entry.flags().ports == PortSet::default()) {
            self.prune(tree, None);
        }
    }
}
