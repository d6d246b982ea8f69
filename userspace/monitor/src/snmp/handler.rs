//! GET, GETNEXT and SET.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    ops::Bound,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use async_snmp::{
    BoxFuture, GetNextResult, GetResult, HandlerError, HandlerResult, MibHandler, Oid, PreparedSet,
    RequestContext, SetCommitError, SetCommitResult, SetTestError, SetTestResult, SetUndoResult,
    Value, VarBind,
};
use orbway_node::{Error, control::Client};

use super::{
    aside,
    objects::{LAST_ERROR, NODE, Objects, oid, text},
    rows::{self, Row},
};
use crate::reach;

/// How long one reading of a node serves a walk.
const FRESH: Duration = Duration::from_secs(2);

/// A request's sender and id.
type RequestKey = (SocketAddr, i32);

#[derive(Default)]
struct Shared {
    /// By context.
    readings: BTreeMap<String, (Instant, Arc<Objects>)>,
    /// The rows of the SETs that are under way.
    staged: BTreeMap<RequestKey, Row>,
    last_error: String,
}

#[derive(Clone)]
pub struct Handler {
    /// The objects that it answers for.
    pub subtree: Oid,
    client: Client,
    shared: Arc<Mutex<Shared>>,
    started: Instant,
}

/// One variable of a SET. The first to be committed does the whole row.
struct Staged(Handler, RequestKey);

fn context(request: &RequestContext) -> String {
    String::from_utf8_lossy(request.context_name()).into()
}

impl Handler {
    pub fn new(client: Client) -> Self {
        Self { subtree: oid(&[]), client, shared: Arc::default(), started: Instant::now() }
    }

    /// The same, for the `system` group.
    pub fn for_system(&self) -> Self {
        Self { subtree: Oid::new([1, 3, 6, 1, 2, 1, 1]), ..self.clone() }
    }

    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn objects(&self, request: &RequestContext) -> HandlerResult<Arc<Objects>> {
        let name = context(request);
        let client = self.client.clone();
        self.shared().readings.retain(|_, (time, _)| time.elapsed() < FRESH);
        if let Some((_, objects)) = self.shared().readings.get(&name) {
            return Ok(Arc::clone(objects));
        }
        let read = aside(move || Ok((Objects::read(&reach(&client, &name)?)?, name))).await;
        let (mut objects, name) = read.map_err(|error| HandlerError::new(self.note(&error)))?;
        let uptime = Value::TimeTicks((self.started.elapsed().as_millis() / 10) as u32);
        objects.0.extend([
            (Oid::new([1, 3, 6, 1, 2, 1, 1, 3, 0]), uptime),
            (oid(&[1, NODE, LAST_ERROR, 0]), text(&self.shared().last_error)),
        ]);
        let objects = Arc::new(objects);
        self.shared().readings.insert(name, (Instant::now(), Arc::clone(&objects)));
        Ok(objects)
    }

    /// Keeps the words of an error, for which SNMP has no room.
    fn note(&self, error: &Error) -> String {
        let mut shared = self.shared();
        shared.readings.clear();
        shared.last_error = error.to_string();
        shared.last_error.clone()
    }

    fn stage(&self, request: &RequestContext, oid: &Oid, value: &Value) -> SetTestResult {
        let (index, column, cell) = rows::cell(oid, value)?;
        let key = (request.source(), request.request_id());
        let mut shared = self.shared();
        let row = shared
            .staged
            .entry(key)
            .or_insert(Row { index: index.clone(), cells: BTreeMap::new() });
        if row.index != index {
            drop(shared);
            self.note(&Error::input("one request sets one row"));
            return Err(SetTestError::InconsistentValue);
        }
        row.cells.insert(column, cell);
        Ok(Box::new(Staged(self.clone(), key)))
    }
}

impl MibHandler for Handler {
    fn get<'a>(
        &'a self,
        request: &'a RequestContext,
        oid: &'a Oid,
    ) -> BoxFuture<'a, HandlerResult<GetResult>> {
        Box::pin(async move {
            Ok(self
                .objects(request)
                .await?
                .0
                .get(oid)
                .cloned()
                .map_or(GetResult::NoSuchInstance, GetResult::Value))
        })
    }

    fn get_next<'a>(
        &'a self,
        request: &'a RequestContext,
        oid: &'a Oid,
    ) -> BoxFuture<'a, HandlerResult<GetNextResult>> {
        Box::pin(async move {
            let objects = self.objects(request).await?;
            let mut later =
                objects.0.range((Bound::Excluded(oid.max(&self.subtree)), Bound::Unbounded));
            let next = later.next().filter(|(oid, _)| oid.starts_with(&self.subtree));
            Ok(next.map_or(GetNextResult::EndOfMibView, |(oid, value)| {
                VarBind::new(oid.clone(), value.clone()).into()
            }))
        })
    }

    fn test_set<'a>(
        &'a self,
        request: &'a RequestContext,
        oid: &'a Oid,
        value: &'a Value,
    ) -> BoxFuture<'a, SetTestResult> {
        Box::pin(async move { self.stage(request, oid, value) })
    }
}

impl PreparedSet for Staged {
    fn commit<'a>(
        &'a mut self,
        request: &'a RequestContext,
        _: &'a Oid,
        _: &'a Value,
    ) -> BoxFuture<'a, SetCommitResult> {
        Box::pin(async move {
            let Self(handler, key) = self;
            let Some(row) = handler.shared().staged.remove(key) else { return Ok(()) };
            let name = context(request);
            let client = handler.client.clone();
            let outcome = aside(move || row.apply(&reach(&client, &name)?)).await;
            handler.shared().readings.clear();
            outcome
                .inspect_err(|error| drop(handler.note(error)))
                .map_err(|_| SetCommitError::Failed)
        })
    }

    /// A row that fails has changed nothing, and nothing can fail after it.
    fn undo<'a>(
        &'a mut self,
        _: &'a RequestContext,
        _: &'a Oid,
        _: &'a Value,
    ) -> BoxFuture<'a, SetUndoResult> {
        Box::pin(async { Ok(()) })
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        self.0.shared().staged.remove(&self.1);
    }
}
