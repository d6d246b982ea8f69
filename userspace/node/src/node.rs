//! A running node: its data plane, and the layers of entries that it is filled from.
//!
//! An operator's entry covers the configuration file's entry of the same key. Deleting an entry
//! that only the file has hides it, until the file's entry is changed.

use std::{collections::BTreeMap, time::Instant};

use orbway_bgp::apr::{Register, Seal};
use orbway_dataplane::{Dataplane, PortKind};
use orbway_kernel::{Event, RouteKind};
use orbway_routes::{PrefixTable, RouteSet, Target};
use orbway_te::Definition;
use orbway_wire::{NodeId, PortSet, entry::Directions};
use tracing::{info, warn};

use crate::{
    Config, Error, Result,
    bgp::Bgp,
    control::{Added, Loaded},
    edge::Edge,
    entry::{self, Entry, Key},
    handover::Parcel,
    host,
    links::{Links, wall_clock},
    multicast::Multicast,
    plan::{Guidance, Plan},
    routing::{Routing, Source},
    store::{Change, Saved, Store},
    te::Te,
};

/// A node whose programs are attached.
pub struct Node {
    pub(crate) config: Config,
    pub(crate) dataplane: Dataplane,
    pub(crate) routing: Routing,
    pub(crate) links: Links,
    pub(crate) bgp: Option<Bgp>,
    pub(crate) register: Option<Register>,
    pub(crate) edge: Option<Edge>,
    pub(crate) te: Option<Te>,
    pub(crate) multicast: Option<Multicast>,
    /// The operator's signalled paths, as saved.
    pub(crate) definitions: BTreeMap<String, Definition>,
    pub(crate) plan: Plan,
    /// The entries of the location that this satellite is about to fill.
    pub(crate) parcel: Option<Parcel>,
    store: Store,
    /// The operator's entries. Routes are in `routing`.
    added: BTreeMap<Key, Entry>,
    /// The file's entries that the operator deleted.
    hidden: BTreeMap<Key, Entry>,
    /// What the data plane has, routes aside.
    pub(crate) installed: BTreeMap<Key, Entry>,
}

fn is_route(key: &Key) -> bool {
    matches!(key, Key::Route(_))
}

impl Node {
    /// Builds the node's tables and then attaches it, in the place of any earlier daemon's
    /// programs. If it fails before that, the machine is as it was.
    pub fn start(config: Config, guidance: Guidance) -> Result<Self> {
        let (store, saved) = Store::open(&config.state)?;
        let mut dataplane = Dataplane::prepare(config.spec.clone())?;
        dataplane.set_classes(config.classes);
        for port in config.ports.values().filter(|port| port.kind == PortKind::Satellite) {
            dataplane.set_rate(port.number, port.bandwidth_mbps);
        }
        let mut node = Self {
            links: Links::new(&config, &mut dataplane, Instant::now()),
            bgp: None,
            te: None,
            multicast: None,
            definitions: BTreeMap::new(),
            edge: Edge::start(&config, &mut dataplane)?,
            register: config.apr.as_ref().map(|apr| {
                let replicas = apr
                    .registers
                    .iter()
                    .copied()
                    .filter(|&replica| replica != config.spec.id)
                    .collect();
                Register::new(
                    Seal::new(&apr.secret, config.spec.id, wall_clock(), Instant::now()),
                    replicas,
                )
            }),
            plan: Plan::default(),
            parcel: None,
            dataplane,
            routing: Routing::new(config.kernel_routes),
            config,
            store,
            added: BTreeMap::new(),
            hidden: BTreeMap::new(),
            installed: BTreeMap::new(),
        };
        node.start_multicast()?;
        node.reread_kernel()?;
        node.start_te(Instant::now())?;
        node.restore(saved)?;
        node.set_links(Vec::new());
        node.guide(guidance)?;
        node.restore_paths(Instant::now());
        node.restore_trees();
        node.bgp =
            Bgp::start(&node.config, &mut node.routing, &mut node.dataplane, Instant::now())?;
        node.dataplane.activate()?;
        // XDP forwards from here on, so nothing below is a reason to give up.
        if let Err(error) =
            host::configure(&node.dataplane, &node.config.addresses, &node.config.socket)
        {
            warn!("{error}");
        }
        node.routing.start_mirror(&node.dataplane);
        Ok(node)
    }

    fn restore(&mut self, Saved { mut routes, changes }: Saved) -> Result<()> {
        let mut later = PrefixTable::default();
        for change in changes {
            match change {
                Change::Add(Entry::Route { prefix, target }) => {
                    *later.get_or_default(prefix) = Some(target)
                }
                Change::Delete(Key::Route(prefix)) => *later.get_or_default(prefix) = None,
                Change::Add(entry) => put(&mut self.added, entry.key(), Some(entry)),
                Change::Delete(key) => put(&mut self.added, key, None),
                Change::Hide(entry) => put(&mut self.hidden, entry.key(), Some(entry)),
                Change::AddPath(_) | Change::DeletePath(_) => self.note_path(&change),
            }
        }
        if later.iter().next().is_some() {
            let kept = routes.iter().filter(|&(prefix, _)| later.get(prefix).is_none());
            let added = later.iter().filter_map(|(prefix, target)| Some((prefix, (*target)?)));
            routes = RouteSet::collect(kept.chain(added)).map_err(Error::failed)?;
        }
        let hidden_before = self.hidden.len();
        self.hidden.retain(|key, entry| self.config.entries.get(key) == Some(entry));

        let shown = self.config.entries.keys().filter_map(|&key| self.configured(key));
        let configured = RouteSet::collect(shown.filter_map(|entry| match *entry {
            Entry::Route { prefix, target } => Some((prefix, target)),
            _ => None,
        }));
        for (source, routes) in
            [(Source::Config, configured.map_err(Error::failed)?), (Source::Static, routes)]
        {
            if !routes.is_empty() {
                self.routing.load(&mut self.dataplane, source, &routes, true, |_| Ok(()))?;
            }
        }
        for (entry, _) in self.entries() {
            if let Err(cause) = entry.check(&self.config.spec) {
                warn!("the stored {} no longer fits the configuration: {cause}", entry.key());
            }
            self.install(entry.key())?;
        }
        if self.hidden.len() != hidden_before {
            self.compact();
        }
        Ok(())
    }

    fn configured(&self, key: Key) -> Option<&Entry> {
        self.config.entries.get(&key).filter(|_| !self.hidden.contains_key(&key))
    }

    fn operators(&self, key: Key) -> Option<Entry> {
        match key {
            Key::Route(prefix) => self
                .routing
                .get(Source::Static, prefix)
                .map(|target| Entry::Route { prefix, target }),
            _ => self.added.get(&key).cloned(),
        }
    }

    /// The labels, destinations and sessions in effect.
    pub fn entries(&self) -> Vec<(Entry, Source)> {
        let configured = self.config.entries.keys().filter(|key| !is_route(key));
        let configured = configured.filter_map(|&key| self.configured(key).cloned());
        let ways = self.te.iter().flat_map(|te| te.kept_ways.iter());
        let found = ways.map(|(node, primary)| Entry::Destination {
            node: Some(node),
            primary,
            secondary: None,
        });
        let layers = (found.map(|entry| (entry, Source::Ospf)))
            .chain(self.plan.entries().map(|entry| (entry, Source::Plan)))
            .chain(configured.map(|entry| (entry, Source::Config)))
            .chain(self.added.values().map(|entry| (entry.clone(), Source::Static)));
        let all: BTreeMap<_, _> = layers.map(|layer| (layer.0.key(), layer)).collect();
        all.into_values().collect()
    }

    /// Makes the data plane's entry for `key`, which is no route, the one in effect.
    pub(crate) fn install(&mut self, key: Key) -> Result<()> {
        let entry = self.added.get(&key).or(self.configured(key)).cloned();
        let old_group = self.installed.get(&key).and_then(Entry::group);
        let dataplane = &mut self.dataplane;
        if let (Key::Label(label), Some(te)) = (key, &mut self.te) {
            if te.router.lsr.has_label(label) {
                return Err(Error::failed(format!("a signalled path has the label {label}")));
            }
            match entry {
                Some(_) => te.router.lsr.foreign_labels.insert(label),
                None => te.router.lsr.foreign_labels.remove(&label),
            };
        }
        match (key, &entry) {
            (_, &Some(Entry::Label { incoming, outgoing, port })) => {
                dataplane.set_label(incoming, Some((outgoing, port)))?;
            }
            (_, &Some(Entry::Destination { node, primary, secondary })) => {
                let directions = Directions::plain(primary, secondary.unwrap_or(primary));
                dataplane.set_destination(node.unwrap_or(NodeId::DEFAULT), Some(directions));
            }
            (_, &Some(Entry::Session { session, ref ports, local, group })) => {
                let members = dataplane
                    .ports()
                    .iter()
                    .filter(|(_, w)| local && w.kind != PortKind::Satellite);
                let flags: PortSet =
                    members.map(|(&port, _)| port).chain(ports.iter().copied()).collect();
                dataplane.set_session(session, Some(flags), group.is_some())?;
                group.map(|group| dataplane.set_group(group, Some(session))).transpose()?;
            }
            (Key::Label(label), _) => dataplane.set_label(label, None)?,
            (Key::Destination(node), _) => {
                let node = node.unwrap_or(NodeId::DEFAULT);
                let found = self
                    .te
                    .as_ref()
                    .and_then(|te| te.kept_ways.get(node))
                    .map(|port| Directions::plain(port, port));
                dataplane.set_destination(node, self.plan.directions(node).or(found));
            }
            (Key::Session(session), _) => dataplane.set_session(session, None, false)?,
            (Key::Route(_), _) => {}
        }
        if let Some(old) =
            old_group.filter(|&old| entry.as_ref().and_then(Entry::group) != Some(old))
        {
            dataplane.set_group(old, None)?;
        }
        put(&mut self.installed, key, entry);
        Ok(())
    }

    /// Sets the operator's entry for `key`, and whether the file's is hidden.
    fn set_layers(&mut self, key: Key, entry: Option<Entry>, hidden: bool) -> Result<()> {
        put(&mut self.hidden, key, self.config.entries.get(&key).filter(|_| hidden).cloned());
        let Key::Route(prefix) = key else {
            put(&mut self.added, key, entry);
            return self.install(key);
        };
        for (source, entry) in
            [(Source::Static, entry), (Source::Config, self.configured(key).cloned())]
        {
            let target =
                if let Some(Entry::Route { target, .. }) = entry { Some(target) } else { None };
            self.routing.set(&mut self.dataplane, source, prefix, target)?;
        }
        Ok(())
    }

    /// Makes a change and saves it, or does neither.
    fn change(&mut self, key: Key, change: &Change) -> Result<()> {
        let (entry, hidden) = (self.operators(key), self.hidden.contains_key(&key));
        let result = match change {
            Change::Add(new) => self.set_layers(key, Some(new.clone()), hidden),
            Change::Delete(_) => self.set_layers(key, None, hidden),
            Change::Hide(_) => self.set_layers(key, None, true),
            Change::AddPath(_) | Change::DeletePath(_) => Ok(()),
        };
        if let Err(error) = result.and_then(|()| self.store.append(change)) {
            if let Err(error) = self.set_layers(key, entry, hidden) {
                warn!("{key} is not as it was, until the next start: {error}");
            }
            return Err(error);
        }
        if self.store.is_bloated() {
            self.compact();
        }
        Ok(())
    }

    fn note_path(&mut self, change: &Change) {
        match change {
            Change::AddPath(path) => self.definitions.insert(path.name.clone(), path.clone()),
            Change::DeletePath(name) => self.definitions.remove(name),
            _ => None,
        };
    }

    /// Saves a change to the operator's signalled paths.
    pub(crate) fn save(&mut self, change: &Change) -> Result<()> {
        self.store.append(change)?;
        self.note_path(change);
        if self.store.is_bloated() {
            self.compact();
        }
        Ok(())
    }

    fn changes(&self) -> Vec<Change> {
        let added = self.added.values().cloned().map(Change::Add);
        let paths = self.definitions.values().cloned().map(Change::AddPath);
        added.chain(paths).chain(self.hidden.values().cloned().map(Change::Hide)).collect()
    }

    fn compact(&mut self) {
        let saved =
            Saved { routes: self.routing.routes(Source::Static, None), changes: self.changes() };
        if let Err(error) = self.store.replace(&saved) {
            warn!("{error}");
        }
    }

    /// Adds an operator's entry, in the place of any with its key.
    pub fn add(&mut self, entry: Entry) -> Result<Added> {
        entry.check(&self.config.spec).map_err(Error::Input)?;
        entry::check_group_is_free(&entry, self.installed.values()).map_err(Error::Input)?;
        if let Entry::Route { target, .. } = entry {
            self.routing.check_reachable(target)?;
        }
        let key = entry.key();
        if let (Key::Session(session), Some(multicast)) = (key, &self.multicast)
            && multicast.router.has_session(session)
        {
            return Err(Error::failed(format!(
                "a tree has the session {session}: take one below 32768"
            )));
        }
        let replaced = self.operators(key).is_some() || self.configured(key).is_some();
        self.change(key, &Change::Add(entry))?;
        Ok(Added { replaced })
    }

    /// Deletes the operator's entry with `key`, or if there is none the configuration file's.
    /// Returns whose it was.
    pub fn delete(&mut self, key: Key) -> Result<Source> {
        let (source, change) = match (self.operators(key), self.configured(key)) {
            (Some(_), uncovered) => {
                let free = |entry| entry::check_group_is_free(entry, self.installed.values());
                uncovered.map(free).transpose().map_err(Error::Failed)?;
                (Source::Static, Change::Delete(key))
            }
            (None, Some(entry)) => (Source::Config, Change::Hide(entry.clone())),
            (None, None) => return Err(Error::failed(format!("there is no {key} to delete"))),
        };
        self.change(key, &change)?;
        Ok(source)
    }

    /// Refuses a node that takes no routes, and targets that its routes cannot have.
    pub fn check_targets(&self, targets: &[Target]) -> Result<()> {
        entry::check_gateway(&self.config.spec).map_err(Error::Input)?;
        targets.iter().try_for_each(|&target| {
            entry::check_target(&self.config.spec, target).map_err(Error::Input)?;
            self.routing.check_reachable(target)
        })
    }

    /// Adds `routes` to the operator's, or with `replace` puts them in their place. All or nothing.
    pub fn load(&mut self, routes: &RouteSet, replace: bool, dry_run: bool) -> Result<Loaded> {
        self.check_targets(routes.targets())?;
        let loaded = self.routing.preview(Source::Static, routes, replace)?;
        if !dry_run {
            let changes = self.changes();
            let save = |routes| self.store.replace(&Saved { routes, changes });
            self.routing.load(&mut self.dataplane, Source::Static, routes, replace, save)?;
        }
        Ok(loaded)
    }

    /// Reads the configuration file again, and takes its `[bgp]`. If that fails, nothing changes.
    pub fn reload(&mut self) -> Result<()> {
        let new = Config::read(&self.config.path)?;
        let refuse = |cause| Err(Error::Input(cause).about(self.config.path.display()));
        if new.fixed != self.config.fixed || new.bgp.is_some() != self.bgp.is_some() {
            return refuse("only what is within [bgp] can be reloaded: restart the daemon, which loses no packet".into());
        }
        if let Some((bgp, (settings, _))) = self.bgp.as_mut().zip(new.bgp.clone()) {
            bgp.speaker.reconfigure(settings, Instant::now()).or_else(refuse)?;
        }
        self.config.bgp = new.bgp;
        Ok(())
    }

    /// Reads the kernel's interfaces, routes and neighbours anew.
    pub fn reread_kernel(&mut self) -> Result<()> {
        let states = |dataplane: &Dataplane| -> PortSet {
            dataplane.ports().keys().copied().filter(|&port| dataplane.is_up(port)).collect()
        };
        let before = states(&self.dataplane);
        let interfaces = self.dataplane.netlink().interfaces()?;
        self.dataplane.refresh_ports(&interfaces);
        for port in PortSet(before.0 ^ states(&self.dataplane).0).iter() {
            let up = !before.contains(port);
            info!(port = port.number(), up, "port {port} is {}", if up { "up" } else { "down" });
        }
        if self.config.spec.gateway {
            self.survey_ground();
            self.survey_listeners();
            self.routing.reread(&mut self.dataplane)?;
        }
        Ok(())
    }

    /// Takes in changes from the kernel. False if [`Self::reread_kernel`] is needed as well.
    pub fn follow_kernel(&mut self, events: Vec<Event>) -> Result<bool> {
        // An address comes and goes with a route of its own.
        if events
            .iter()
            .any(|event| matches!(event, Event::Route(_, route) if route.kind == RouteKind::Local))
        {
            self.survey_ground();
            self.survey_listeners();
        }
        match self.config.spec.gateway {
            true => self.routing.follow(&mut self.dataplane, events),
            false => Ok(!events.iter().any(|event| matches!(event, Event::Reread))),
        }
    }

    /// Its data plane and its routes, for a protocol to change.
    pub fn routing_mut(&mut self) -> (&mut Routing, &mut Dataplane) {
        (&mut self.routing, &mut self.dataplane)
    }
}

fn put(entries: &mut BTreeMap<Key, Entry>, key: Key, entry: Option<Entry>) {
    match entry {
        Some(entry) => entries.insert(key, entry),
        None => entries.remove(&key),
    };
}
