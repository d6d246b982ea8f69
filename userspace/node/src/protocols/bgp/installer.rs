//! Gets the speaker's routes into the FIB, in rounds.
//!
//! A round gathers changes from the speaker, a slice in each turn of the loop. One job of the routes'
//! worker then installs and checkpoints them all. The next round starts when that job is done.

use std::time::{Duration, Instant};

use orbway_bgp::Speaker;
use orbway_dataplane::RouteWriter;
use orbway_routes::Prefix;
use tracing::{info, warn};

use super::batch::Batch;
use crate::{
    error::{Error, Result},
    protocol::Context,
    routing::{Edit, Routing},
    shared::Shared,
    source::Source,
    store::checkpoint::{CheckpointFile, Kind},
    worker::Pending,
};

/// So many changes are gathered in one turn.
const SLICE: usize = 2048;
/// More changes than this wait for the peers to pause, so that they can be installed together.
pub const MAX_AT_ONCE: usize = 64;
const PAUSE: Duration = Duration::from_millis(20);
const MAX_WAIT: Duration = Duration::from_secs(1);
/// For more changes than this and than half of the table, compiling the FIB anew is quicker.
const MAX_INCREMENTAL: usize = 10_000;

/// What a round installs.
#[derive(Clone, Copy)]
enum Scope {
    /// So many more of the speaker's changes.
    Changes { left: usize },
    /// Its whole table, in the place of BGP's earlier routes.
    Table { after: Option<Prefix> },
}

enum State {
    /// With the time since when changes have waited.
    Idle(Option<Instant>),
    Gathering(Scope, Vec<Batch>),
    Installing(Pending<()>),
}

pub struct Installer {
    state: State,
    /// How many rounds are over.
    rounds: u64,
    is_table_due: bool,
    last_input: Instant,
    deadline: Option<Instant>,
    journal: Shared<CheckpointFile>,
}

impl Installer {
    pub fn new(cx: &Context) -> Self {
        Self {
            state: State::Idle(None),
            rounds: 0,
            is_table_due: false,
            last_input: cx.now,
            deadline: None,
            journal: Shared::new(cx.store.journal(Kind::Bgp)),
        }
    }

    /// Installs the routes that the last daemon forwarded by. Returns whether there were any.
    pub fn restore(cx: &mut Context) -> Result<bool> {
        let inherited = Batch::sum_up(&cx.store.inherited(Kind::Bgp).unwrap_or_default())
            .map_err(Error::failed)?;
        if inherited.len() == 0 {
            return Ok(false);
        }
        info!(
            "{} BGP routes go on forwarding until the peers have sent theirs again",
            inherited.len()
        );
        cx.tables.routes.run_here().edit(cx.dataplane.as_ref(), &[], &inherited.edits())?;
        Ok(true)
    }

    /// Notes that a peer has sent something.
    pub fn note_input(&mut self, now: Instant) {
        self.last_input = now;
    }

    /// Has every route that the speaker does not know removed from the FIB.
    pub fn replace_table(&mut self) {
        self.is_table_due = true;
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle(_)) && !self.is_table_due
    }

    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// How many rounds will be over when the FIB has what the speaker has now.
    pub fn rounds_needed(&self, speaker: &Speaker) -> u64 {
        let is_in_round = !matches!(self.state, State::Idle(_));
        let is_round_due = self.is_table_due || speaker.changed_routes() > 0;
        self.rounds + u64::from(is_in_round) + u64::from(is_round_due)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn handle_timeout(&mut self, speaker: &mut Speaker, cx: &mut Context) {
        self.deadline = None;
        if let State::Installing(job) = &mut self.state
            && job.take().is_some()
        {
            self.rounds += 1;
            self.state = State::Idle(None);
        }
        if let State::Idle(since) = self.state {
            self.start_round(since.unwrap_or(cx.now), speaker.changed_routes(), cx.now);
        }
        let State::Gathering(scope, batches) = &mut self.state else { return };
        let (batch, rest) = gather(*scope, speaker);
        batches.push(batch);
        if let Some(rest) = rest {
            *scope = rest;
            self.deadline = Some(cx.now);
            return;
        }
        let scope = *scope;
        let batches = std::mem::take(batches);
        let journal = self.journal.clone();
        let job = cx.tables.routes.submit(move |routing, writer| {
            install(routing, writer, scope, &batches, &mut journal.write())
        });
        self.state = State::Installing(job);
    }

    fn start_round(&mut self, waiting_since: Instant, changes: usize, now: Instant) {
        let due = (self.last_input + PAUSE).min(waiting_since + MAX_WAIT);
        if changes > MAX_AT_ONCE && now < due {
            self.state = State::Idle(Some(waiting_since));
            self.deadline = Some(due);
        } else if std::mem::take(&mut self.is_table_due) {
            self.state = State::Gathering(Scope::Table { after: None }, Vec::new());
        } else if changes > 0 {
            self.state = State::Gathering(Scope::Changes { left: changes }, Vec::new());
        } else {
            self.state = State::Idle(None);
        }
    }
}

/// The next slice of `scope`, and what is left after it. A slice has fewer targets than a set can.
fn gather(scope: Scope, speaker: &mut Speaker) -> (Batch, Option<Scope>) {
    let mut batch = Batch::default();
    match scope {
        Scope::Changes { left } => {
            for (prefix, route) in std::iter::from_fn(|| speaker.poll_route()).take(SLICE.min(left))
            {
                let _ = batch.push(prefix, route);
            }
            (batch, (left > SLICE).then(|| Scope::Changes { left: left - SLICE }))
        }
        Scope::Table { after } => {
            let mut last = None;
            for (prefix, route) in speaker.routes_after(after).take(SLICE) {
                last = Some(prefix);
                if route.is_some() {
                    let _ = batch.push(prefix, route);
                }
            }
            (batch, last.map(|last| Scope::Table { after: Some(last) }))
        }
    }
}

fn install(
    routing: &mut Routing,
    writer: &RouteWriter,
    scope: Scope,
    batches: &[Batch],
    journal: &mut CheckpointFile,
) {
    let edits: Vec<Edit<'_>> = batches.iter().flat_map(Batch::edits).collect();
    let changes: usize = batches.iter().map(Batch::len).sum();
    if let Scope::Table { .. } = scope {
        if let Err(error) = routing.edit(writer, &[Source::Bgp, Source::BgpS], &edits) {
            warn!("BGP's routes from before the restart stay: {error}");
        }
        return journal.replace(&Batch::of(routing).encode());
    }
    let is_large = changes > MAX_INCREMENTAL.max(routing.count(Source::Bgp) / 2);
    // If not all fit, those that do go in one by one.
    if !is_large || routing.edit(writer, &[], &edits).is_err() {
        install_one_by_one(routing, writer, &edits);
    }
    journal.append(&batches.iter().flat_map(Batch::encode).collect::<Vec<u8>>(), || {
        Batch::of(routing).encode()
    });
}

fn install_one_by_one(routing: &mut Routing, writer: &RouteWriter, edits: &[Edit<'_>]) {
    let mut refused = 0;
    let mut example = None;
    for edit in edits {
        for (prefix, target) in edit.routes.iter() {
            // The new goes in before the old goes out.
            let added = edit.add_to.map(|source| (source, Some(target)));
            for (source, target) in
                added.into_iter().chain(edit.remove_from.iter().map(|&source| (source, None)))
            {
                if let Err(error) = routing.set(writer, source, prefix, target) {
                    refused += 1;
                    example = Some((prefix, error));
                }
            }
        }
    }
    if let Some((prefix, error)) = example {
        warn!("{refused} BGP routes could not be installed, such as {prefix}: {error}");
    }
}
