//! The operator's label paths: adding, deleting and saving them.
//!
//! A path is saved once it is up, and its deletion is saved before it is torn down. A caller is
//! answered when that is done and the FIB has the change.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use orbway_te::{Definition, Outcome, Router, report::PathStatus};
use tracing::{info, warn};

use crate::{
    control::{NewPath, Reply},
    error::{Error, Result},
    protocol::Context,
    store::Change,
    toml_file::check_name,
    worker::Pending,
};

/// A change that is being saved.
enum Saving {
    Added(String),
    Deleted(String, Reply<()>),
}

#[derive(Default)]
pub struct Paths {
    /// The names in the state file, but for those that are being deleted.
    saved: BTreeSet<String>,
    saving: VecDeque<(Saving, Pending<Result<()>>)>,
    /// By name, who waits to hear what became of a path.
    adding: BTreeMap<String, Reply<Option<PathStatus>>>,
    deleting: BTreeMap<String, Reply<()>>,
}

impl Paths {
    /// Returns the stored paths.
    pub fn restore(&mut self, cx: &mut Context) -> Vec<Definition> {
        let stored = std::mem::take(&mut cx.store.saved.settings.paths);
        self.saved = stored.keys().cloned().collect();
        stored.into_values().collect()
    }

    pub fn add(
        &mut self,
        path: NewPath,
        reply: Reply<Option<PathStatus>>,
        router: &mut Router,
        cx: &Context,
    ) {
        let NewPath { name, fecs, constraints } = path;
        if let Err(cause) = check_name(&name).and(constraints.check(cx.config.spec.id)) {
            return reply.refuse(Error::Input(cause));
        }
        match router.add(Definition { name: name.clone(), serial: 0, fecs, constraints }, cx.now) {
            Ok(()) => drop(self.adding.insert(name, reply)),
            Err(cause) => reply.refuse(Error::Failed(cause)),
        }
    }

    pub fn delete(&mut self, name: String, reply: Reply<()>, cx: &mut Context) {
        if !self.saved.remove(&name) {
            return reply.refuse(Error::failed(format!("there is no path `{name}` to delete")));
        }
        let result = cx.store.save(Change::DeletePath(name.clone()));
        self.saving.push_back((Saving::Deleted(name, reply), result));
    }

    /// Goes on with the paths that signalling has finished with.
    pub fn handle_outcomes(&mut self, router: &mut Router, cx: &mut Context) {
        while let Some((definition, outcome)) = router.next_outcome() {
            let name = definition.name.clone();
            match outcome {
                Outcome::Up => self
                    .saving
                    .push_back((Saving::Added(name), cx.store.save(Change::AddPath(definition)))),
                Outcome::Deleted => {
                    if let Some(reply) = self.deleting.remove(&name) {
                        cx.tables.routes.answer(reply, |_, _| Ok(()));
                    }
                }
                Outcome::Refused(refusal) => {
                    let time = router.ospf.clock().time(cx.now);
                    self.refuse(
                        &name,
                        Error::Failed(refusal.explain(
                            &definition.constraints,
                            time,
                            &cx.config.peers,
                        )),
                    );
                }
            }
        }
    }

    /// Goes on with the changes that have been saved.
    pub fn handle_saved(&mut self, router: &mut Router, cx: &mut Context) {
        while let Some(result) = self.saving.front_mut().and_then(|(_, result)| result.take())
            && let Some((saving, _)) = self.saving.pop_front()
        {
            match (saving, result) {
                (Saving::Added(name), Ok(())) => {
                    info!(path = name, up = true, "the path `{name}` is up");
                    if let Some(reply) = self.adding.remove(&name) {
                        let status = router.statuses(Some(&name), &cx.config.peers, cx.now).pop();
                        cx.tables.routes.answer(reply, |_, _| Ok(status));
                    }
                    self.saved.insert(name);
                }
                (Saving::Added(name), Err(error)) => {
                    router.delete(&name, cx.now);
                    self.refuse(&name, error);
                }
                // A stored path that no longer fits the node was never signalled.
                (Saving::Deleted(name, reply), Ok(())) if router.definition(&name).is_none() => {
                    reply.send(Ok(()))
                }
                (Saving::Deleted(name, reply), Ok(())) => {
                    router.delete(&name, cx.now);
                    self.deleting.insert(name, reply);
                }
                (Saving::Deleted(name, reply), Err(error)) => {
                    self.saved.insert(name);
                    reply.refuse(error);
                }
            }
        }
    }

    fn refuse(&mut self, name: &str, error: Error) {
        match self.adding.remove(name) {
            Some(reply) => reply.refuse(error),
            None => warn!("the path `{name}` is given up: {error}"),
        }
    }
}
