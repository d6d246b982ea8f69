//! The one owner of the forwarding tables. Sources offer entries; this picks among them and installs.
//!
//! For one key, an operator's entry comes before the configuration file's, and both come before a
//! protocol's. For a destination the flight plan then comes before OSPF. Routes have their order in
//! [`Source`].

mod routes;

use std::collections::{BTreeMap, BTreeSet};

use orbway_dataplane::{Dataplane, Group, PortKind};
use orbway_wire::{Label, NodeId, Port, PortSet, SessionId, entry::Directions};
use tracing::warn;

pub use self::routes::Routes;
use crate::{
    config::Config,
    entry::{Entry, Key},
    error::{Error, Result},
    plan::NextHops,
    routing::Routing,
    source::Source,
};

/// What people have said of one key.
#[derive(Clone, Default)]
pub struct Manual {
    /// The operator's entry.
    pub added: Option<Entry>,
    /// The configuration file's, unless the operator has deleted it.
    pub configured: Option<Entry>,
}

impl Manual {
    /// Whose entry is in effect.
    pub fn source(&self) -> Option<Source> {
        self.winner().map(|(_, source)| source)
    }

    /// The one in effect.
    fn winner(&self) -> Option<(&Entry, Source)> {
        let added = self.added.as_ref().map(|entry| (entry, Source::Static));
        added.or(self.configured.as_ref().map(|entry| (entry, Source::Config)))
    }
}

pub struct Tables {
    pub routes: Routes,
    /// Labels, destinations and sessions. Each has an entry.
    manual: BTreeMap<Key, Manual>,
    /// The flight plan's destinations, by node id.
    planned: Vec<NextHops>,
    /// OSPF's.
    learned: BTreeMap<NodeId, Port>,
    signalled_labels: BTreeSet<Label>,
    tree_sessions: BTreeSet<SessionId>,
}

impl Tables {
    pub fn new(config: &Config, dataplane: &Dataplane) -> Self {
        Self {
            routes: Routes::new(Routing::new(config.kernel_routes), dataplane.as_ref()),
            manual: BTreeMap::new(),
            planned: Vec::new(),
            learned: BTreeMap::new(),
            signalled_labels: BTreeSet::new(),
            tree_sessions: BTreeSet::new(),
        }
    }

    /// The labels, destinations and sessions in effect, but for those of paths and trees.
    pub fn entries(&self) -> Vec<(Entry, Source)> {
        let mut all = BTreeMap::new();
        // Each source covers those before it.
        let mut cover = |entry: Entry, source| all.insert(entry.key(), (entry, source));
        for (&node, &primary) in &self.learned {
            cover(Entry::Destination { node: Some(node), primary, secondary: None }, Source::Ospf);
        }
        for (id, next_hops) in (0..=u16::MAX).zip(&self.planned) {
            let Some(Directions { primary, secondary, .. }) = next_hops.directions() else {
                continue;
            };
            let node = (NodeId(id) != NodeId::DEFAULT).then_some(NodeId(id));
            let secondary = (secondary != primary).then_some(secondary);
            cover(Entry::Destination { node, primary, secondary }, Source::Plan);
        }
        for (entry, source) in self.manual_entries() {
            cover(entry.clone(), source);
        }
        all.into_values().collect()
    }

    /// The operator's and the configuration file's entries that are in effect.
    pub fn manual_entries(&self) -> impl Iterator<Item = (&Entry, Source)> {
        self.manual.values().filter_map(Manual::winner)
    }

    pub fn manual(&self, key: Key) -> Manual {
        self.manual.get(&key).cloned().unwrap_or_default()
    }

    pub fn has_manual(&self, key: Key) -> bool {
        self.manual.contains_key(&key)
    }

    /// Refuses a key that a protocol is using.
    pub fn check_is_free(&self, key: Key) -> Result<()> {
        match key {
            Key::Label(label) if self.signalled_labels.contains(&label) => {
                Err(Error::failed(format!("a signalled path has the label {label}")))
            }
            Key::Session(session) if self.tree_sessions.contains(&session) => Err(Error::failed(
                format!("a tree has the session {session}: take one below 32768"),
            )),
            _ => Ok(()),
        }
    }

    /// Changes what people have said of `key`, which is no route. After an error the data plane may
    /// have part of the change: setting the old value again undoes that.
    pub fn set_manual(
        &mut self,
        dataplane: &mut Dataplane,
        key: Key,
        manual: Manual,
    ) -> Result<()> {
        let entry = manual.winner().map(|(entry, _)| entry.clone());
        let old = match entry {
            Some(_) => self.manual.insert(key, manual),
            None => self.manual.remove(&key),
        };
        match (key, &entry) {
            (_, &Some(Entry::Label { incoming, outgoing, port })) => {
                dataplane.set_label(incoming, Some((outgoing, port)))?;
            }
            (_, &Some(Entry::Session { session, ref ports, local, group })) => {
                let mut flags: PortSet = ports.iter().copied().collect();
                if local {
                    let ground = dataplane
                        .ports()
                        .iter()
                        .filter(|(_, wired)| wired.kind != PortKind::Satellite);
                    flags = ground.map(|(&port, _)| port).chain(flags.iter()).collect();
                }
                dataplane.set_session(session, Some(flags), group.is_some())?;
                if let Some(group) = group {
                    dataplane.set_group(group, Some(session))?;
                }
            }
            (Key::Destination(node), _) => {
                self.install_destination(dataplane, node.unwrap_or(NodeId::DEFAULT))
            }
            (Key::Label(label), _) => dataplane.set_label(label, None)?,
            (Key::Session(session), _) => dataplane.set_session(session, None, false)?,
            (Key::Route(_), _) => {}
        }
        let old_group = old.as_ref().and_then(|old| old.winner()?.0.group());
        if let Some(old_group) = old_group
            && entry.as_ref().and_then(Entry::group) != Some(old_group)
        {
            dataplane.set_group(old_group, None)?;
        }
        Ok(())
    }

    /// Offers the flight plan's next hops towards `node`.
    pub fn set_planned(&mut self, dataplane: &mut Dataplane, node: NodeId, next_hops: NextHops) {
        let index = usize::from(node.0);
        if index >= self.planned.len() {
            self.planned.resize(index + 1, NextHops::default());
        }
        if self.planned[index] != next_hops {
            self.planned[index] = next_hops;
            self.install_destination(dataplane, node);
        }
    }

    /// Offers OSPF's next hops, in the place of its earlier ones.
    pub fn set_learned(&mut self, dataplane: &mut Dataplane, next_hops: BTreeMap<NodeId, Port>) {
        let old = std::mem::replace(&mut self.learned, next_hops);
        for &node in old.keys().chain(self.learned.keys()) {
            if old.get(&node) != self.learned.get(&node) {
                self.install_destination(dataplane, node);
            }
        }
    }

    fn install_destination(&self, dataplane: &mut Dataplane, node: NodeId) {
        let key = Key::Destination((node != NodeId::DEFAULT).then_some(node));
        let manual = match self.manual.get(&key).and_then(Manual::winner) {
            Some((&Entry::Destination { primary, secondary, .. }, _)) => {
                Some(Directions::plain(primary, secondary.unwrap_or(primary)))
            }
            _ => None,
        };
        let planned =
            self.planned.get(usize::from(node.0)).and_then(|next_hops| next_hops.directions());
        let learned = self.learned.get(&node).map(|&port| Directions::plain(port, port));
        dataplane.set_destination(node, manual.or(planned).or(learned));
    }

    /// Offers a signalled path's label swap, or withdraws it. Returns whether that is done.
    pub fn set_signalled_label(
        &mut self,
        dataplane: &mut Dataplane,
        label: Label,
        out: Option<(Label, Port)>,
    ) -> bool {
        if self.has_manual(Key::Label(label)) {
            return out.is_none();
        }
        if let Err(error) = dataplane.set_label(label, out) {
            warn!("{error}");
            return false;
        }
        match out {
            Some(_) => self.signalled_labels.insert(label),
            None => self.signalled_labels.remove(&label),
        };
        true
    }

    /// Offers a tree's branch: the `ports` that get a copy of what comes by `parent`. With no ports
    /// it withdraws it. Returns whether that is done.
    pub fn set_tree_session(
        &mut self,
        dataplane: &mut Dataplane,
        session: SessionId,
        ports: Option<PortSet>,
        parent: Option<Port>,
    ) -> bool {
        if self.has_manual(Key::Session(session)) {
            return false;
        }
        if let Err(error) = dataplane.set_branch(session, ports, parent.is_none(), parent) {
            warn!("{error}");
            return false;
        }
        match ports {
            Some(_) => self.tree_sessions.insert(session),
            None => self.tree_sessions.remove(&session),
        };
        true
    }

    /// Offers the session that a group's packets enter, or withdraws it.
    pub fn set_tree_group(
        &self,
        dataplane: &mut Dataplane,
        group: Group,
        session: Option<SessionId>,
    ) {
        let is_manual = self.manual_entries().any(|(entry, _)| entry.group() == Some(group));
        if !is_manual && let Err(error) = dataplane.set_group(group, session) {
            warn!("{error}");
        }
    }
}
