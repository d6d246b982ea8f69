//! The operator's labels, destinations and sessions.
//!
//! A change is in effect while it is being saved, and is undone if that fails. So that it can be,
//! the next change waits.

use std::collections::{BTreeMap, VecDeque};

use tracing::warn;

use crate::{
    control::{Added, Reply},
    entry::{self, Entry, Key},
    error::{Error, Result},
    protocol::{Context, Event},
    source::Source,
    store::Change,
    tables::Manual,
    worker::Pending,
};

/// A handover brings all of a location's entries at once.
const MAX_WAITING: usize = 1 << 16;

enum Request {
    Add(Entry, Reply<Added>),
    Delete(Key, Reply<Source>),
}

impl Request {
    fn key(&self) -> Key {
        match self {
            Self::Add(entry, _) => entry.key(),
            Self::Delete(key, _) => *key,
        }
    }

    /// `replaced` is whose entry was in effect before.
    fn confirm(self, replaced: Option<Source>) {
        match self {
            Self::Add(_, reply) => reply.send(Ok(Added { replaced: replaced.is_some() })),
            Self::Delete(key, reply) => reply.send(replaced.ok_or_else(|| key.not_found())),
        }
    }

    fn refuse(self, error: Error) {
        match self {
            Self::Add(_, reply) => reply.refuse(error),
            Self::Delete(_, reply) => reply.refuse(error),
        }
    }
}

struct Saving {
    request: Request,
    before: Manual,
    result: Pending<Result<()>>,
}

#[derive(Default)]
pub struct Entries {
    saving: Option<Saving>,
    waiting: VecDeque<Request>,
}

impl Entries {
    /// Installs the `configured` entries and the stored ones.
    pub fn restore(configured: Vec<Entry>, cx: &mut Context) -> Result<Self> {
        let mut all: BTreeMap<Key, Manual> = BTreeMap::new();
        for entry in configured.into_iter().filter(|entry| !matches!(entry, Entry::Route { .. })) {
            all.insert(entry.key(), Manual { added: None, configured: Some(entry) });
        }
        for (key, entry) in std::mem::take(&mut cx.store.saved.settings.added) {
            if let Err(cause) = entry.check(&cx.config.spec) {
                warn!("the stored {key} no longer fits the configuration: {cause}");
            }
            all.entry(key).or_default().added = Some(entry);
        }
        for (key, manual) in all {
            install(key, manual, cx)?;
        }
        Ok(Self::default())
    }

    pub fn add(&mut self, entry: Entry, reply: Reply<Added>, cx: &mut Context) {
        self.enqueue(Request::Add(entry, reply), cx);
    }

    pub fn delete(&mut self, key: Key, reply: Reply<Source>, cx: &mut Context) {
        self.enqueue(Request::Delete(key, reply), cx);
    }

    fn enqueue(&mut self, request: Request, cx: &mut Context) {
        if self.waiting.len() >= MAX_WAITING {
            return request.refuse(Error::failed("too many changes are waiting to be saved"));
        }
        self.waiting.push_back(request);
        self.proceed(cx);
    }

    /// Answers for the change that has been saved, and makes the next.
    pub fn proceed(&mut self, cx: &mut Context) {
        if let Some(mut saving) = self.saving.take() {
            match saving.result.take() {
                None => return self.saving = Some(saving),
                Some(Ok(())) => saving.request.confirm(saving.before.source()),
                Some(Err(error)) => {
                    undo(saving.request.key(), saving.before, cx);
                    saving.request.refuse(error);
                }
            }
        }
        while let Some(request) = self.waiting.pop_front() {
            let before = cx.tables.manual(request.key());
            match apply(&request, &before, cx) {
                Ok(change) => {
                    return self.saving =
                        Some(Saving { request, before, result: cx.store.save(change) });
                }
                Err(error) => request.refuse(error),
            }
        }
    }
}

/// Puts a request into effect, or changes nothing. Returns what is to be saved.
fn apply(request: &Request, before: &Manual, cx: &mut Context) -> Result<Change> {
    let key = request.key();
    let in_effect = || cx.tables.manual_entries().map(|(entry, _)| entry);
    let (after, change) = match (request, &before.added, &before.configured) {
        (Request::Add(entry, _), ..) => {
            entry.check(&cx.config.spec).map_err(Error::Input)?;
            entry::check_group_is_free(entry, in_effect()).map_err(Error::Input)?;
            cx.tables.check_is_free(key)?;
            (Manual { added: Some(entry.clone()), ..before.clone() }, Change::Add(entry.clone()))
        }
        (Request::Delete(..), Some(_), uncovered) => {
            if let Some(entry) = uncovered {
                entry::check_group_is_free(entry, in_effect()).map_err(Error::Failed)?;
            }
            (Manual { added: None, ..before.clone() }, Change::Delete(key))
        }
        (Request::Delete(..), None, Some(entry)) => {
            (Manual::default(), Change::Hide(entry.clone()))
        }
        (Request::Delete(..), None, None) => return Err(key.not_found()),
    };
    if let Err(error) = install(key, after, cx) {
        undo(key, before.clone(), cx);
        return Err(error);
    }
    Ok(change)
}

fn install(key: Key, manual: Manual, cx: &mut Context) -> Result<()> {
    cx.events.push_back(Event::EntryChanged(key));
    cx.tables.set_manual(&mut cx.dataplane, key, manual)
}

fn undo(key: Key, before: Manual, cx: &mut Context) {
    if let Err(error) = cx.tables.check_is_free(key).and_then(|()| install(key, before, cx)) {
        warn!("{key} is not as it was, until the next start: {error}");
    }
}
