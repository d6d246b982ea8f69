//! The routing information base. It keeps the data plane's FIB equal to its choices.
//!
//! The protocols' thread reads the table while this changes it. So the table is locked for writing
//! only for one prefix or for a swap, and never while the FIB is compiled.

use std::{collections::HashMap, net::IpAddr};

use orbway_dataplane::{RouteWriter, fib::Selected};
use orbway_routes::{Prefix, PrefixTable, RouteSet, Target};
use orbway_wire::{fib::NextHopSlot, ip::Family};
use tracing::warn;

use super::{
    ground::Ground,
    table::{Candidates, NONE, SlotUse, Table, check_limit},
};
use crate::{error::Result, shared::Shared, source::Source};

/// Many changes of one kind.
pub struct Edit<'a> {
    pub routes: &'a RouteSet,
    /// The source that gets these routes, if any.
    pub add_to: Option<Source>,
    /// The sources that lose their routes to these prefixes.
    pub remove_from: &'a [Source],
}

#[derive(Default)]
pub struct Rib {
    pub table: Shared<Table>,
    slots: HashMap<Target, NextHopSlot>,
}

impl Rib {
    pub fn targets(&self) -> impl Iterator<Item = Target> {
        self.slots.keys().copied()
    }

    /// The slot of `target`, which is given one if it has none.
    fn slot_for(
        &mut self,
        writer: &RouteWriter,
        ground: &Ground,
        target: Target,
    ) -> Result<NextHopSlot> {
        if let Some(&slot) = self.slots.get(&target) {
            return Ok(slot);
        }
        let slot = writer.add_next_hop(ground.action(target))?;
        let uses = &mut self.table.write().slots;
        uses.resize(uses.len().max(slot.index() + 1), SlotUse::default());
        uses[slot.index()] = SlotUse { target: Some(target), routes: 0 };
        self.slots.insert(target, slot);
        Ok(slot)
    }

    fn free_if_unused(&mut self, writer: &RouteWriter, slot: NextHopSlot) {
        let usage = self.table.read().slots.get(slot.index()).copied();
        if let Some(SlotUse { target: Some(target), routes: 0 }) = usage {
            self.table.write().slots[slot.index()].target = None;
            self.slots.remove(&target);
            writer.remove_next_hop(slot);
        }
    }

    /// Rewrites the next hops that lead to the router at `address`, or with `None` to any.
    pub fn resolve_routers(&self, writer: &RouteWriter, ground: &Ground, address: Option<IpAddr>) {
        for (&target, &slot) in &self.slots {
            if let Target::Via { address: router, .. } = target
                && address.is_none_or(|address| address == router)
                && let Err(error) = writer.set_next_hop(slot, ground.action(target))
            {
                warn!("the next hop {router} is out of date: {error}");
            }
        }
    }

    /// Sets or withdraws one route. Returns whether that changed anything.
    pub fn set(
        &mut self,
        writer: &RouteWriter,
        ground: &Ground,
        source: Source,
        prefix: Prefix,
        target: Option<Target>,
    ) -> Result<bool> {
        let table = self.table.read();
        let before = table.prefixes.get(prefix).copied();
        let old = before.unwrap_or_default().0[source as usize];
        if table.target(old) == target {
            return Ok(false);
        }
        let count = table.counts[source as usize][prefix.family() as usize];
        drop(table);
        let count = count + usize::from(target.is_some()) - usize::from(old != NONE);
        check_limit(prefix.family(), count)?;
        let new = match target {
            Some(target) => self.slot_for(writer, ground, target)?,
            None => NONE,
        };

        let after = before.unwrap_or_default().with(source, new);
        self.table.write().prefixes.set(prefix, after);
        let choice = |candidates: Option<Candidates>| candidates.map(|each| each.slot());
        if choice(after) != choice(before) {
            let updated = writer.update_route(&self.table.read().prefixes, prefix);
            if let Err(error) = updated {
                self.table.write().prefixes.set(prefix, before);
                self.free_if_unused(writer, new);
                return Err(error.into());
            }
        }

        let mut table = self.table.write();
        table.counts[source as usize][prefix.family() as usize] = count;
        if new != NONE {
            table.slots[new.index()].routes += 1;
        }
        if old != NONE {
            table.slots[old.index()].routes -= 1;
        }
        drop(table);
        self.free_if_unused(writer, old);
        Ok(true)
    }

    /// Empties the `cleared` sources and makes `edits`, all in one step or not at all. `commit` gets
    /// the new table before any packet does, and may refuse.
    pub fn rebuild(
        &mut self,
        writer: &RouteWriter,
        ground: &Ground,
        cleared: &[Source],
        edits: &[Edit<'_>],
        commit: impl FnOnce(&Table) -> Result<()>,
    ) -> Result<()> {
        let result = self.edited(writer, ground, cleared, edits).and_then(|table| {
            writer.replace_routes(&table.prefixes, || commit(&table))?;
            self.table.replace(table);
            Ok(())
        });
        for slot in self.slots.values().copied().collect::<Vec<_>>() {
            self.free_if_unused(writer, slot);
        }
        result
    }

    fn edited(
        &mut self,
        writer: &RouteWriter,
        ground: &Ground,
        cleared: &[Source],
        edits: &[Edit<'_>],
    ) -> Result<Table> {
        let mut prefixes = without(&self.table.read(), cleared);
        for edit in edits {
            if let Some(source) = edit.add_to {
                let slots = edit
                    .routes
                    .targets()
                    .iter()
                    .map(|&target| self.slot_for(writer, ground, target));
                let slots: Vec<NextHopSlot> = slots.collect::<Result<_>>()?;
                for (prefix, index) in edit.routes.indexed() {
                    let candidates = prefixes.get_or_default(prefix);
                    candidates.0[source as usize] = slots[index];
                    *candidates = candidates.without(edit.remove_from).unwrap_or_default();
                }
            } else {
                for (prefix, _) in edit.routes.indexed() {
                    let rest = prefixes.get(prefix).and_then(|old| old.without(edit.remove_from));
                    prefixes.set(prefix, rest);
                }
            }
        }
        let slots = self.table.read().slots.clone();
        let mut table = Table { prefixes, slots, counts: Default::default() };
        table.recount();
        for [v4, v6] in table.counts {
            check_limit(Family::V4, v4)?;
            check_limit(Family::V6, v6)?;
        }
        Ok(table)
    }
}

/// A copy of the routes of all other sources.
fn without(table: &Table, sources: &[Source]) -> PrefixTable<Candidates> {
    if sources.iter().all(|&source| table.count(source) == 0) {
        return table.prefixes.clone();
    }
    let mut copy = PrefixTable::default();
    for (prefix, candidates) in table.prefixes.iter() {
        if let Some(others) = candidates.without(sources) {
            copy.set(prefix, Some(others));
        }
    }
    copy
}
