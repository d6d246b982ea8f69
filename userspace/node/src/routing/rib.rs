//! Every source's route for every prefix, and the choice among them.

use std::{collections::HashMap, fmt, net::IpAddr, str::FromStr};

use orbway_dataplane::{Dataplane, fib::Selected};
use orbway_routes::{MAX_IPV4, MAX_IPV6, Prefix, PrefixTable, RouteSet, Target};
use orbway_wire::{fib::NextHopSlot, ip::Family};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::ground::Ground;
use crate::{Error, Result, control::Loaded};

/// Where a route or another entry came from. For one prefix, the earliest listed here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    /// An address of this machine.
    Local,
    /// An interface's subnet.
    Connected,
    /// Added or loaded through the control socket.
    Static,
    /// The configuration file.
    Config,
    /// A signalled label path.
    Lsp,
    /// Any other route in the kernel's main table.
    Kernel,
    /// OSPF.
    Ospf,
    /// BGP over the satellite network.
    BgpS,
    /// BGP-4.
    Bgp,
    /// The flight plan. It gives no routes, only other entries.
    Plan,
}

impl Source {
    /// Every source of routes, the most preferred first.
    pub const ALL: [Self; 9] = [
        Self::Local,
        Self::Connected,
        Self::Static,
        Self::Config,
        Self::Lsp,
        Self::Kernel,
        Self::Ospf,
        Self::BgpS,
        Self::Bgp,
    ];
    const NAMES: [&str; 9] =
        ["local", "connected", "static", "config", "lsp", "kernel", "ospf", "bgp-s", "bgp"];

    /// Whether it is BGP-4 or BGP-S.
    pub fn is_bgp(self) -> bool {
        matches!(self, Self::Bgp | Self::BgpS)
    }

    /// Whether the kernel learns of its routes from us, and not we from the kernel.
    pub fn is_ours(self) -> bool {
        !matches!(self, Self::Local | Self::Connected | Self::Kernel)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES.get(*self as usize).unwrap_or(&"plan"))
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let found = Self::NAMES.iter().position(|&name| name == text).map(|index| Self::ALL[index]);
        found.ok_or_else(|| format!("the sources are {}", Self::NAMES.join(", ")))
    }
}

const NONE: NextHopSlot = NextHopSlot::NO_ROUTE;

/// Each source's next hop for one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Candidates([NextHopSlot; Source::ALL.len()]);

impl Default for Candidates {
    fn default() -> Self {
        Self([NONE; Source::ALL.len()])
    }
}

impl Candidates {
    /// The best first.
    fn iter(&self) -> impl Iterator<Item = (Source, NextHopSlot)> {
        Source::ALL.into_iter().zip(self.0).filter(|&(_, slot)| slot != NONE)
    }

    /// With `source`'s next hop changed, unless that leaves none.
    fn with(mut self, source: Source, slot: NextHopSlot) -> Option<Self> {
        self.0[source as usize] = slot;
        (self != Self::default()).then_some(self)
    }
}

impl Selected for Candidates {
    fn slot(&self) -> NextHopSlot {
        self.iter().next().map_or(NONE, |(_, slot)| slot)
    }
}

/// The routing information base. It keeps the data plane's FIB equal to its choices.
#[derive(Default)]
pub struct Rib {
    table: PrefixTable<Candidates>,
    slots: HashMap<Target, NextHopSlot>,
    /// By slot: its target, and how many routes have it.
    uses: Vec<(Option<Target>, usize)>,
    /// By source and family.
    counts: [[usize; 2]; Source::ALL.len()],
}

fn check_limit(family: Family, count: usize) -> Result<()> {
    let (name, limit) = if family == Family::V4 { ("IPv4", MAX_IPV4) } else { ("IPv6", MAX_IPV6) };
    match count <= limit {
        true => Ok(()),
        false => {
            Err(Error::failed(format!("{count} {name} prefixes would pass the limit of {limit}")))
        }
    }
}

impl Rib {
    fn target(&self, slot: NextHopSlot) -> Option<Target> {
        self.uses.get(slot.index())?.0
    }

    pub fn get(&self, source: Source, prefix: Prefix) -> Option<Target> {
        self.target(self.table.get(prefix)?.0[source as usize])
    }

    /// The best target for `prefix` among the sources that are ours.
    pub fn our_target(&self, prefix: Prefix) -> Option<Target> {
        self.target(self.table.get(prefix)?.iter().find(|(source, _)| source.is_ours())?.1)
    }

    pub fn our_routes(&self, family: Family) -> impl Iterator<Item = (Prefix, Target)> {
        let prefixes = self.table.within(Prefix::everything(family));
        prefixes.filter_map(|(prefix, _)| Some((prefix, self.our_target(prefix)?)))
    }

    pub fn our_count(&self, family: Family) -> usize {
        let ours = Source::ALL.into_iter().filter(|source| source.is_ours());
        ours.map(|source| self.counts[source as usize][family as usize]).sum()
    }

    pub fn count(&self, source: Source) -> usize {
        self.counts[source as usize].iter().sum()
    }

    pub fn lookup(&self, address: IpAddr) -> Option<(Prefix, Source, Target)> {
        let (prefix, candidates) = self.table.longest_match(address.into())?;
        let (source, slot) = candidates.iter().next()?;
        Some((prefix, source, self.target(slot)?))
    }

    /// The route for `address` that is neither BGP's nor a default route.
    pub fn interior(&self, address: IpAddr) -> Option<(Prefix, Source, Target)> {
        self.table
            .covering(address)
            .into_iter()
            .rev()
            .filter(|(prefix, _)| prefix.net().prefix_len() > 0)
            .find_map(|(prefix, candidates)| {
                let (source, slot) = candidates.iter().find(|(source, _)| !source.is_bgp())?;
                Some((prefix, source, self.target(slot)?))
            })
    }

    pub fn targets(&self) -> impl Iterator<Item = Target> {
        self.slots.keys().copied()
    }

    pub fn routes(&self, source: Source, selected: Option<bool>) -> RouteSet {
        match self.count(source) {
            0 => RouteSet::default(),
            _ => self.routes_in(&self.table, source, selected),
        }
    }

    fn routes_in(
        &self,
        table: &PrefixTable<Candidates>,
        source: Source,
        selected: Option<bool>,
    ) -> RouteSet {
        let mut routes = RouteSet::default();
        for (prefix, candidates) in table.iter() {
            let Some(target) = self.target(candidates.0[source as usize]) else { continue };
            let wins = || candidates.iter().next().is_some_and(|(best, _)| best == source);
            if selected.is_none_or(|selected| selected == wins()) {
                // Each target has a slot, and a set holds as many targets as there are slots.
                let _ = routes.push(prefix, target);
            }
        }
        routes
    }

    fn intern(
        &mut self,
        dataplane: &mut Dataplane,
        ground: &Ground,
        target: Target,
    ) -> Result<NextHopSlot> {
        if let Some(&slot) = self.slots.get(&target) {
            return Ok(slot);
        }
        let slot = dataplane.add_next_hop(ground.action(target))?;
        self.uses.resize(self.uses.len().max(slot.index() + 1), (None, 0));
        self.uses[slot.index()] = (Some(target), 0);
        self.slots.insert(target, slot);
        Ok(slot)
    }

    fn free_if_unused(&mut self, dataplane: &mut Dataplane, slot: NextHopSlot) {
        if let Some(&(Some(target), 0)) = self.uses.get(slot.index()) {
            self.uses[slot.index()].0 = None;
            self.slots.remove(&target);
            dataplane.remove_next_hop(slot);
        }
    }

    /// Rewrites the next hops that lead to the router at `address`, or with `None` to any.
    pub fn resolve_routers(
        &self,
        dataplane: &mut Dataplane,
        ground: &Ground,
        address: Option<IpAddr>,
    ) {
        for (&target, &slot) in &self.slots {
            if let Target::Via { address: router, .. } = target
                && address.is_none_or(|address| address == router)
                && let Err(error) = dataplane.set_next_hop(slot, ground.action(target))
            {
                warn!("the next hop {router} is out of date: {error}");
            }
        }
    }

    pub fn set(
        &mut self,
        dataplane: &mut Dataplane,
        ground: &Ground,
        source: Source,
        prefix: Prefix,
        target: Option<Target>,
    ) -> Result<()> {
        let before = self.table.get(prefix).copied();
        let old = before.unwrap_or_default().0[source as usize];
        if self.target(old) == target {
            return Ok(());
        }
        let count = self.counts[source as usize][prefix.family() as usize];
        let count = count + usize::from(target.is_some()) - usize::from(old != NONE);
        check_limit(prefix.family(), count)?;
        let new = target.map_or(Ok(NONE), |target| self.intern(dataplane, ground, target))?;

        let after = before.unwrap_or_default().with(source, new);
        self.table.set(prefix, after);
        let choice = |candidates: Option<Candidates>| candidates.map(|each| each.slot());
        if choice(after) != choice(before)
            && let Err(error) = dataplane.update_route(&self.table, prefix)
        {
            self.table.set(prefix, before);
            self.free_if_unused(dataplane, new);
            return Err(error.into());
        }

        self.counts[source as usize][prefix.family() as usize] = count;
        if new != NONE {
            self.uses[new.index()].1 += 1;
        }
        if old != NONE {
            self.uses[old.index()].1 -= 1;
            self.free_if_unused(dataplane, old);
        }
        Ok(())
    }

    pub fn preview(&self, source: Source, routes: &RouteSet, replace: bool) -> Result<Loaded> {
        let mut loaded = Loaded::default();
        let mut counts = if replace { [0; 2] } else { self.counts[source as usize] };
        for (prefix, target) in routes.iter() {
            let old = self.get(source, prefix);
            counts[prefix.family() as usize] += usize::from(replace || old.is_none());
            *match old {
                None => &mut loaded.added,
                Some(old) if old == target => &mut loaded.unchanged,
                Some(_) => &mut loaded.changed,
            } += 1;
        }
        if replace {
            loaded.removed = self.count(source).saturating_sub(loaded.unchanged + loaded.changed);
        }
        check_limit(Family::V4, counts[0])?;
        check_limit(Family::V6, counts[1])?;
        Ok(loaded)
    }

    /// See [`Routing::load`](super::Routing::load).
    pub fn load(
        &mut self,
        dataplane: &mut Dataplane,
        ground: &Ground,
        source: Source,
        routes: &RouteSet,
        replace: bool,
        commit: impl FnOnce(RouteSet) -> Result<()>,
    ) -> Result<()> {
        let result = self.merged(dataplane, ground, source, routes, replace).and_then(|table| {
            dataplane.replace_routes(&table, || commit(self.routes_in(&table, source, None)))?;
            self.table = table;
            Ok(())
        });
        self.recount(dataplane);
        result
    }

    fn merged(
        &mut self,
        dataplane: &mut Dataplane,
        ground: &Ground,
        source: Source,
        routes: &RouteSet,
        replace: bool,
    ) -> Result<PrefixTable<Candidates>> {
        let slots = routes.targets().iter().map(|&target| self.intern(dataplane, ground, target));
        let slots: Vec<NextHopSlot> = slots.collect::<Result<_>>()?;
        let (mut table, mut counts) = (PrefixTable::default(), [0; 2]);
        if replace {
            for (prefix, candidates) in self.table.iter() {
                if let Some(others) = candidates.with(source, NONE) {
                    table.set(prefix, Some(others));
                }
            }
        } else {
            (table, counts) = (self.table.clone(), self.counts[source as usize]);
        }
        for (prefix, index) in routes.indexed() {
            let slot = &mut table.get_or_default(prefix).0[source as usize];
            counts[prefix.family() as usize] += usize::from(*slot == NONE);
            *slot = slots[index];
        }
        check_limit(Family::V4, counts[0])?;
        check_limit(Family::V6, counts[1])?;
        Ok(table)
    }

    /// Counts the routes anew, and frees the next hops that have none.
    fn recount(&mut self, dataplane: &mut Dataplane) {
        self.counts = Default::default();
        self.uses.iter_mut().for_each(|(_, count)| *count = 0);
        for (prefix, candidates) in self.table.iter() {
            for (source, slot) in candidates.iter() {
                self.counts[source as usize][prefix.family() as usize] += 1;
                self.uses[slot.index()].1 += 1;
            }
        }
        for index in 0..self.uses.len() {
            self.free_if_unused(dataplane, NextHopSlot(index as u16));
        }
    }
}
