//! The entries that people give: the configuration file's and the operator's.
//!
//! An operator's entry covers the file's entry of the same key. Deleting an entry that only the file
//! has hides it, until the file's entry is changed. A change is made and saved, or neither.

mod entries;
mod routes;

use self::entries::Entries;
use crate::{
    control::Call,
    entry::{Entry, Key},
    error::Result,
    protocol::{Context, Event, Protocol},
};

pub struct Operator {
    entries: Entries,
}

impl Protocol for Operator {
    fn start(cx: &mut Context) -> Result<Option<Self>> {
        let hidden = std::mem::take(&mut cx.store.saved.settings.hidden);
        let shown = cx.config.entries.values().filter(|entry| !hidden.contains_key(&entry.key()));
        let configured: Vec<Entry> = shown.cloned().collect();
        routes::restore(&configured, cx)?;
        Ok(Some(Self { entries: Entries::restore(configured, cx)? }))
    }

    fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        if let Event::WorkDone = event {
            self.entries.proceed(cx);
        }
    }

    fn handle_request(&mut self, call: Call, cx: &mut Context) -> Option<Call> {
        match call {
            Call::Add { entry: Entry::Route { prefix, target }, reply } => {
                routes::add(prefix, target, reply, cx)
            }
            Call::Add { entry, reply } => self.entries.add(entry, reply, cx),
            Call::Delete { key: Key::Route(prefix), reply } => routes::delete(prefix, reply, cx),
            Call::Delete { key, reply } => self.entries.delete(key, reply, cx),
            Call::Entries { reply } => reply.send(Ok(cx.tables.entries())),
            Call::CheckTargets { targets, reply } => routes::check_targets(targets, reply, cx),
            Call::Load { replace, dry_run, bulk, reply } => {
                routes::load(bulk, replace, dry_run, reply, cx)
            }
            Call::Routes { sources, reply, .. } => routes::list(sources, reply, cx),
            other => return Some(other),
        }
        None
    }
}
