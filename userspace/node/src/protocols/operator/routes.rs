//! The operator's routes. Each request is one job for the worker that owns the routes, and that job
//! also saves the change and answers.

use orbway_dataplane::RouteWriter;
use orbway_routes::{Prefix, RouteSet, Target};
use tracing::warn;

use crate::{
    control::{Added, Loaded, Reply, RoutePart},
    entry::{Entry, Key},
    error::{Error, Result},
    protocol::Context,
    routing::Routing,
    shared::Shared,
    source::Source,
    store::{Change, StateFile},
};

/// Installs the routes among the `configured` entries, and the stored ones.
pub fn restore(configured: &[Entry], cx: &mut Context) -> Result<()> {
    let configured = configured.iter().filter_map(|entry| match *entry {
        Entry::Route { prefix, target } => Some((prefix, target)),
        _ => None,
    });
    let configured = RouteSet::collect(configured).map_err(Error::failed)?;
    let stored = std::mem::take(&mut cx.store.saved.routes);
    for (source, routes) in [(Source::Config, configured), (Source::Static, stored)] {
        if !routes.is_empty() {
            cx.tables.routes.run_here().load(&cx.dataplane, source, &routes, true, |_| Ok(()))?;
        }
    }
    Ok(())
}

pub fn add(prefix: Prefix, target: Target, reply: Reply<Added>, cx: &mut Context) {
    let spec = cx.config.spec.clone();
    let state = cx.store.state_file();
    cx.tables.routes.answer(reply, move |routing, writer| {
        routing.check_targets(&spec, &[target])?;
        let replaced = manual_route(routing, prefix).is_some();
        change(
            routing,
            writer,
            &state,
            Source::Static,
            prefix,
            Some(target),
            Change::Add(Entry::Route { prefix, target }),
        )?;
        Ok(Added { replaced })
    });
}

pub fn delete(prefix: Prefix, reply: Reply<Source>, cx: &mut Context) {
    let state = cx.store.state_file();
    cx.tables.routes.answer(reply, move |routing, writer| {
        let key = Key::Route(prefix);
        let (source, target) = manual_route(routing, prefix).ok_or_else(|| key.not_found())?;
        let record = match source {
            Source::Static => Change::Delete(key),
            _ => Change::Hide(Entry::Route { prefix, target }),
        };
        change(routing, writer, &state, source, prefix, None, record)?;
        Ok(source)
    });
}

/// The operator's route to `prefix`, or else the configuration's.
fn manual_route(routing: &Routing, prefix: Prefix) -> Option<(Source, Target)> {
    [Source::Static, Source::Config]
        .into_iter()
        .find_map(|source| Some((source, routing.get(source, prefix)?)))
}

/// Sets a route and saves `record`, or does neither.
fn change(
    routing: &mut Routing,
    writer: &RouteWriter,
    state: &Shared<StateFile>,
    source: Source,
    prefix: Prefix,
    target: Option<Target>,
    record: Change,
) -> Result<()> {
    let before = routing.get(source, prefix);
    routing.set(writer, source, prefix, target)?;
    let saved = state.write().append(record);
    if saved.is_err()
        && let Err(error) = routing.set(writer, source, prefix, before)
    {
        warn!("{} is not as it was, until the next start: {error}", Key::Route(prefix));
    }
    saved
}

pub fn check_targets(targets: Vec<Target>, reply: Reply<()>, cx: &mut Context) {
    let spec = cx.config.spec.clone();
    cx.tables.routes.answer(reply, move |routing, _| routing.check_targets(&spec, &targets));
}

pub fn load(
    encoded: Vec<u8>,
    replace: bool,
    dry_run: bool,
    reply: Reply<Loaded>,
    cx: &mut Context,
) {
    let spec = cx.config.spec.clone();
    let state = cx.store.state_file();
    cx.tables.routes.answer(reply, move |routing, writer| {
        let routes = RouteSet::decode(&encoded).map_err(Error::input)?;
        drop(encoded);
        routing.check_targets(&spec, routes.targets())?;
        let loaded = routing.preview(Source::Static, &routes, replace)?;
        if !dry_run {
            routing.load(writer, Source::Static, &routes, replace, |all| {
                state.write().replace_routes(&all)
            })?;
        }
        Ok(loaded)
    });
}

pub fn list(sources: Vec<Source>, reply: Reply<Vec<RoutePart>>, cx: &mut Context) {
    cx.tables.routes.submit(move |routing, _| {
        let mut parts = Vec::new();
        let mut bulk = Vec::new();
        for source in Source::ALL.into_iter().filter(|source| sources.contains(source)) {
            for selected in [true, false] {
                let start = bulk.len();
                routing.routes(source, Some(selected)).encode(&mut bulk);
                parts.push(RoutePart { source, selected, length: bulk.len() - start });
            }
        }
        reply.send_with_bulk(parts, bulk);
    });
}
