//! What a path's head does: keep it on routes that meet its constraints, and say what became of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use orbway_ldp::{Cause, Protection, Role, wire::Status};
use orbway_link::{earliest, units::Endpoint};
use orbway_ospf::cspf::Unmet;

use crate::{Definition, Refusal, Router};

/// Advertised bandwidth can be this far behind, so a new path is not refused for it sooner.
const STALE: Duration = Duration::from_millis(700);
/// How many routes are tried for a new path, and how many links are remembered to have refused.
const MAX_TRIES: u32 = 8;
const RETRY: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(1)];
/// How long a route stays after its successor is up, for the packets that are still on it.
const DRAIN_TIME: Duration = Duration::from_secs(1);
/// How long the far end may take to let go.
const CLOSING: Duration = Duration::from_secs(3);

/// What became of an operator's request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A new path is up.
    Up,
    /// A new path is refused, and holds nothing.
    Refused(Refusal),
    /// A path is deleted.
    Deleted,
}

#[derive(Clone, PartialEq)]
pub enum Phase {
    /// It has not been up yet, since then.
    New(Instant),
    Kept,
    Closing(Instant, Outcome),
}

pub struct Head {
    pub definition: Definition,
    pub phase: Phase,
    pub review_at: Option<Instant>,
    /// The failures since all was last well.
    tries: u32,
    /// The links that have refused it since.
    pub barred: BTreeSet<Endpoint>,
    /// The generations that have successors, and when each is to go.
    pub retiring: BTreeMap<u64, Instant>,
    pub last_error: Option<Refusal>,
    pub reroutes: u64,
}

impl Head {
    pub fn roles(&self) -> &'static [Role] {
        match self.definition.constraints.protection {
            Protection::None => &[Role::Working],
            _ => &[Role::Working, Role::Standby],
        }
    }
}

impl Router {
    /// Starts a new path. An [`Outcome`] tells what becomes of it.
    pub fn add(&mut self, definition: Definition, now: Instant) -> Result<(), String> {
        let definition = Definition { serial: self.next_number(now), ..definition };
        self.adopt(definition, Phase::New(now), now)
    }

    pub(crate) fn adopt(
        &mut self,
        definition: Definition,
        phase: Phase,
        now: Instant,
    ) -> Result<(), String> {
        let node = self.lsr.node();
        let name = &definition.name;
        definition.check(node)?;
        let rival =
            definition.fecs[0].iter().find_map(|fec| Some((fec, *self.ends.fecs.get(fec)?)));
        if self.names.contains_key(name) {
            return Err(format!("there is a path `{name}` already"));
        } else if !self.ends.is_gateway && definition.fecs.iter().any(|fecs| !fecs.is_empty()) {
            return Err(
                "this node does not route IP, so no prefix can enter or leave a path here".into()
            );
        } else if let Some((fec, key)) = rival.filter(|(_, key)| *key != (node, definition.serial))
        {
            let own = if key.0 == node {
                self.heads.get(&key.1).map(|head| &head.definition.name)
            } else {
                None
            };
            let owner =
                own.or(self.ends.sessions.get(&key).map(|session| &session.association.name));
            return Err(format!(
                "{fec} enters the path `{}` already",
                owner.map_or("", |name| name)
            ));
        }
        self.ends.claim((node, definition.serial), &definition.fecs[0]);
        self.names.insert(name.clone(), definition.serial);
        let head = Head {
            definition,
            phase,
            review_at: Some(now),
            tries: 0,
            barred: BTreeSet::new(),
            retiring: BTreeMap::new(),
            last_error: None,
            reroutes: 0,
        };
        self.heads.insert(head.definition.serial, head);
        self.review_at = Some(now);
        Ok(())
    }

    /// The path `name`, unless it is being deleted.
    pub fn definition(&self, name: &str) -> Option<&Definition> {
        let head = self.heads.get(self.names.get(name)?)?;
        (!matches!(head.phase, Phase::Closing(..))).then_some(&head.definition)
    }

    /// Starts to delete a path. An [`Outcome`] tells when that is done.
    pub fn delete(&mut self, name: &str, now: Instant) {
        if let Some(serial) = self.definition(name).map(|definition| definition.serial) {
            self.close(serial, Outcome::Deleted, now);
        }
    }

    /// The far end lets go of the reverse direction when the release reaches it. When that gets
    /// back here, every node has freed its share.
    fn close(&mut self, serial: u64, outcome: Outcome, now: Instant) {
        if let Some(session) = self.ends.sessions.get_mut(&(self.lsr.node(), serial)) {
            session.is_closing = true;
            for id in session.routes.values().filter_map(|route| route.outgoing) {
                self.lsr.end(id, self.lsr.cause(Status::SUCCESS, None));
            }
        }
        if let Some(head) = self.heads.get_mut(&serial) {
            head.phase = Phase::Closing(now + CLOSING, outcome);
            head.review_at = Some(now);
            self.review_at = Some(now);
        }
    }

    /// Ends the routes of a path that `is_meant`.
    pub(crate) fn end_routes(&mut self, serial: u64, is_meant: impl Fn(u64) -> bool) {
        let routes = self
            .ends
            .sessions
            .get(&(self.lsr.node(), serial))
            .into_iter()
            .flat_map(|each| &each.routes);
        let meant = routes.filter(|&(&generation, _)| is_meant(generation));
        for id in meant.flat_map(|(_, route)| [route.outgoing, route.incoming]).flatten() {
            self.lsr.end(id, self.lsr.cause(Status::SUCCESS, None));
        }
    }

    /// Looks over the paths that have changed or are due. False if there were none.
    pub(crate) fn review_paths(&mut self, now: Instant) -> bool {
        let mut due = BTreeSet::new();
        for (serial, loss) in std::mem::take(&mut self.ends.news) {
            let Some(head) = self.heads.get_mut(&serial) else { continue };
            match loss.filter(|(generation, _)| head.retiring.remove(generation).is_none()) {
                Some((_, cause)) if !matches!(head.phase, Phase::Closing(..)) => {
                    self.fail(serial, Refusal::Signalled(cause), now)
                }
                _ => drop(due.insert(serial)),
            }
        }
        if self.review_at.take_if(|time| *time <= now).is_some() {
            let is_due = |head: &&Head| head.review_at.is_some_and(|time| time <= now);
            due.extend(self.heads.values().filter(is_due).map(|head| head.definition.serial));
            self.review_at = earliest(
                self.heads.values().filter(|head| !is_due(head)).map(|head| head.review_at),
            );
        }
        for &serial in &due {
            let next = self.review(serial, now);
            self.heads.entry(serial).and_modify(|head| head.review_at = next);
            self.review_at = earliest([self.review_at, next]);
        }
        !due.is_empty()
    }

    /// Notes a failure, and sets the time for the next try, or gives a new path up.
    fn fail(&mut self, serial: u64, refusal: Refusal, now: Instant) {
        let is_changing = now < self.changed_at + STALE;
        let Some(head) = self.heads.get_mut(&serial) else { return };
        let mut is_final = head.tries + 1 >= MAX_TRIES;
        let mut refusal = refusal;
        match (refusal, &head.phase) {
            (
                Refusal::Signalled(
                    Cause { status: Status::TIMED_OUT, .. } | Cause { port: None, .. },
                ),
                Phase::New(_),
            ) => is_final = true,
            (Refusal::Signalled(Cause { node, port, .. }), _) => {
                head.barred.extend(port.map(|port| Endpoint { node, port }));
            }
            // Only the refusals have left no route, so they are the cause.
            (Refusal::Unmet(_), Phase::New(_)) if !head.barred.is_empty() => {
                is_final = true;
                refusal = head.last_error.unwrap_or(refusal);
            }
            (Refusal::Unmet(unmet), &Phase::New(since)) => {
                let may_pass =
                    matches!(unmet, Unmet::Bandwidth(..) | Unmet::Protection | Unmet::Way(_));
                is_final = !(may_pass && is_changing && now < since + STALE);
            }
            (Refusal::Unmet(_), _) => head.barred.clear(),
        }
        if head.barred.len() > MAX_TRIES as usize {
            head.barred.clear();
        }
        let wait = (RETRY[0] * (1 << head.tries.min(8))).min(RETRY[1]);
        head.tries = head.tries.saturating_add(1);
        head.last_error = Some(refusal);
        head.review_at = Some(now + wait);
        self.review_at = earliest([self.review_at, head.review_at]);
        if is_final && matches!(head.phase, Phase::New(_)) {
            self.close(serial, Outcome::Refused(refusal), now);
        }
    }

    /// Returns when to look at the path again.
    fn review(&mut self, serial: u64, now: Instant) -> Option<Instant> {
        let key = (self.lsr.node(), serial);
        let head = self.heads.get_mut(&serial)?;
        let routes =
            self.ends.sessions.get(&key).map(|session| session.routes.clone()).unwrap_or_default();
        if let Phase::Closing(deadline, outcome) = head.phase.clone() {
            if routes.is_empty() {
                self.ends.fecs.retain(|_, owner| *owner != key);
                self.names.remove(&head.definition.name);
                self.outcomes
                    .extend(self.heads.remove(&serial).map(|head| (head.definition, outcome)));
            } else if deadline <= now {
                self.end_routes(serial, |_| true);
            }
            return Some(deadline).filter(|&deadline| !routes.is_empty() && deadline > now);
        }
        let newest = |role| routes.iter().rev().find(|(_, route)| route.role == role);
        let is_up = |role| newest(role).is_some_and(|(_, route)| route.usable(&self.lsr).is_some());
        for (&generation, route) in &routes {
            if is_up(route.role)
                && newest(route.role).is_some_and(|(&other, _)| other != generation)
            {
                head.retiring.entry(generation).or_insert(now + DRAIN_TIME);
            }
        }
        let is_whole = head.roles().iter().all(|&role| is_up(role));
        if is_whole && head.phase != Phase::Kept {
            head.phase = Phase::Kept;
            self.outcomes.push_back((head.definition.clone(), Outcome::Up));
        }
        let retiring = head.retiring.clone();
        let retry_at = head.review_at.filter(|&time| head.tries > 0 && time > now);
        self.end_routes(serial, |generation| {
            retiring.get(&generation).is_some_and(|&time| time <= now)
        });
        let next = match retry_at {
            Some(time) if !is_whole => Some(time),
            _ => match self.find_routes(serial, now) {
                Ok(next) => {
                    if is_whole && let Some(head) = self.heads.get_mut(&serial) {
                        head.tries = 0;
                        head.last_error = None;
                        head.barred = BTreeSet::new();
                    }
                    next
                }
                Err(refusal) => {
                    self.fail(serial, refusal, now);
                    self.heads.get(&serial)?.review_at
                }
            },
        };
        earliest(retiring.into_values().filter(|&time| time > now).map(Some).chain([next]))
    }
}
