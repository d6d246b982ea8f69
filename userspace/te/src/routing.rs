//! Choosing a path's routes: at first, after a failure, and ahead of a link's planned end.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use orbway_ldp::{Association, Hop, Lsp, Protection, Role, Spec};
use orbway_link::earliest;
use orbway_ospf::{
    Link, Topology,
    cspf::{Path, Query, Unmet},
    plan::Time,
};

use crate::{Constraints, Refusal, Router, ends::Session, head::Phase};

/// How long before a link's end its paths are moved, in real time, besides the time for signalling.
const LEAD: Duration = Duration::from_secs(5);

/// A route's links in both directions, each with the bandwidth that it has there.
fn hops(lsp: &Lsp) -> impl Iterator<Item = (Hop, &Spec)> + Clone {
    let specs = [&lsp.spec].into_iter().chain(lsp.spec.reverse.as_deref());
    specs.flat_map(|spec| spec.route.iter().map(move |&hop| (hop, spec)))
}

impl Router {
    /// The routes that a new path would take.
    pub fn paths(&mut self, constraints: &Constraints, now: Instant) -> Result<Vec<Path>, Unmet> {
        let query = constraints.query(self.lsr.node(), self.ospf.clock().time(now));
        match constraints.protection {
            Protection::None => Ok(vec![self.topology(now).path(&query)?]),
            _ => Ok(self.topology(now).disjoint_paths(&query, &query)?.into()),
        }
    }

    /// Real time, by the network's clock.
    fn scaled(&self, duration: Duration) -> Duration {
        duration.mul_f64(self.ospf.clock().rate.max(1.0))
    }

    /// When the links must be left. Signalling crosses each twice.
    fn leave_by<'a>(&self, links: impl Iterator<Item = &'a Link> + Clone) -> Option<Time> {
        let lead = self.scaled(LEAD + 3 * links.clone().map(|link| link.delay).sum::<Duration>());
        Some(Time(
            links.filter_map(|link| link.ends).min()?.0.saturating_sub(lead.as_millis() as u64),
        ))
    }

    fn routes_of<'a>(
        &'a self,
        session: &'a Session,
    ) -> impl DoubleEndedIterator<Item = (Role, &'a Lsp)> {
        session
            .routes
            .values()
            .filter_map(|route| Some((route.role, self.lsr.lsps().get(&route.outgoing?)?)))
    }

    /// The queries for a working route and a standby, which may have what the path holds already.
    fn queries(&self, association: &Association, base: &Query) -> [Query; 2] {
        let [mut working, mut standby] = [base.clone(), base.clone()];
        let own = self.ends.sessions.get(&(association.ends[0], association.serial));
        let own =
            own.into_iter().flat_map(|session| self.routes_of(session)).map(|route| (true, route));
        let others = self.ends.pool(association).flat_map(|(_, session)| self.routes_of(session));
        for (is_own, (role, lsp)) in own.chain(others.map(|route| (false, route))) {
            let is_pooled = (association.protection, role) == (Protection::Shared, Role::Standby);
            for ([near, _], spec) in hops(lsp) {
                let credit = |query: &mut Query| {
                    let credit = query.credit.entry(near).or_default();
                    *credit = spec.rate.max(*credit);
                };
                if is_pooled || (is_own && association.protection != Protection::Shared) {
                    credit(&mut standby);
                }
                if is_own && !is_pooled {
                    credit(&mut working);
                }
                working.shunned.0.extend((!is_own).then_some(near));
            }
        }
        [working, standby]
    }

    /// Signals the routes that a path lacks, or will soon. Returns when one next will have to move.
    pub(crate) fn find_routes(
        &mut self,
        serial: u64,
        now: Instant,
    ) -> Result<Option<Instant>, Refusal> {
        let topology = self.topology(now);
        let clock = self.ospf.clock();
        let node = self.lsr.node();
        let Some(head) = self.heads.get(&serial) else { return Ok(None) };
        let time = clock.time(now);
        let constraints = head.definition.constraints;
        let session = self.ends.sessions.get(&(node, serial));
        let mut kept = BTreeMap::new();
        let mut next = None;
        for &role in head.roles() {
            let newest =
                session.and_then(|session| self.routes_of(session).rfind(|route| route.0 == role));
            let Some((_, lsp)) = newest else { continue };
            let leave_by =
                self.leave_by(hops(lsp).filter_map(|([near, _], _)| topology.0.get(&near)));
            if !lsp.is_up() || leave_by.is_none_or(|leave_by| time < leave_by) {
                kept.insert(role, hops(lsp).map(|(hop, _)| hop).collect::<Vec<_>>());
                if lsp.is_up()
                    && let Some(end) = leave_by
                {
                    next = earliest([next, clock.instant(end, now)]);
                }
            }
        }
        if kept.len() == head.roles().len() {
            return Ok(next);
        }
        let association = Association {
            ends: [node, constraints.to],
            serial,
            name: head.definition.name.clone(),
            protection: constraints.protection,
            generation: 0,
            role: Role::Working,
        };
        let is_new = matches!(head.phase, Phase::New(_));
        let asked = Query { barred: head.barred.clone(), ..constraints.query(node, time) };
        // Links that end very soon would only be left again. A path that is up no longer needs its
        // whole duration, and one that is down takes whatever there is.
        let soon = time.after(self.scaled(3 * LEAD));
        let is_down = session.is_none_or(|session| session.active.is_empty());
        let untils = [
            Some(asked.until.max(soon)),
            Some(if is_new { asked.until } else { soon }),
            (is_down && !is_new).then_some(time),
        ];
        let mut found = Err(Unmet::Protection);
        for until in untils.into_iter().flatten() {
            let queries = self.queries(&association, &Query { until, ..asked.clone() });
            found = found
                .or_else(|_| choose(&topology, &queries, &kept, head.roles().len() == 2, is_new));
        }
        let found = found.map_err(Refusal::Unmet)?;
        let fecs = head.definition.fecs.clone();
        for (role, path) in found {
            let association =
                Association { role, generation: self.next_number(now), ..association.clone() };
            let spec = |way: usize, reverse| Spec {
                route: path[way].iter().map(|link| [link.from, link.to]).collect(),
                fecs: fecs[way].clone(),
                rate: constraints.rates[way],
                priorities: constraints.priorities,
                association: association.clone(),
                reverse,
            };
            let id = self
                .lsr
                .request(spec(0, Some(spec(1, None).into())), now)
                .map_err(Refusal::Signalled)?;
            self.ends.join(&association).outgoing = Some(id);
            self.heads.entry(serial).and_modify(|head| head.reroutes += u64::from(!is_new));
        }
        Ok(next)
    }
}

/// Routes for the roles that are not `kept`. A path that is not new takes one route rather than none.
fn choose(
    topology: &Topology,
    [working, standby]: &[Query; 2],
    kept: &BTreeMap<Role, Vec<Hop>>,
    is_protected: bool,
    is_new: bool,
) -> Result<Vec<(Role, Path)>, Unmet> {
    let alone = || Ok(vec![(Role::Working, topology.path(working)?)]);
    let both = || {
        Ok([Role::Working, Role::Standby]
            .into_iter()
            .zip(topology.disjoint_paths(working, standby)?)
            .collect())
    };
    match kept.first_key_value() {
        _ if !is_protected => alone(),
        None => both().or_else(|unmet| if is_new { Err(unmet) } else { alone() }),
        Some((&other, hops)) => {
            let (role, query) = if other == Role::Working {
                (Role::Standby, standby)
            } else {
                (Role::Working, working)
            };
            topology
                .path(&query.apart_from(hops.iter().copied()))
                .map(|path| vec![(role, path)])
                .or_else(|_| both())
        }
    }
}
