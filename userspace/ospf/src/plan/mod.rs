//! The link plan: which links there will be, and when. Every node has it, and follows it by its clock.

mod encoding;
mod follow;
pub mod ion;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use orbway_link::units::{Endpoint, Rate};
use serde::{Deserialize, Serialize};

/// Milliseconds since 1970, by the network's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    /// So much later.
    #[must_use]
    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    /// How long after `earlier` it is, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// The network's clock. A lab's may be fast, or stand still.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// A moment.
    pub at: Instant,
    /// What it showed then.
    pub shown: Time,
    /// Its seconds to a real one, from 0 to 1000.
    pub rate: f64,
}

impl Clock {
    /// What it shows at `now`.
    pub fn time(&self, now: Instant) -> Time {
        self.shown.after((now - self.at).mul_f64(self.rate))
    }

    /// A moment by which it shows `time`, or one that is a day off. `None` if it stands still.
    pub fn instant(&self, time: Time, now: Instant) -> Option<Instant> {
        let ahead = time.since(self.time(now)).as_secs_f64();
        match ahead {
            0.0 => Some(now),
            _ if self.rate == 0.0 => None,
            _ => Some(now + Duration::from_secs_f64((ahead / self.rate).min(86_400.0) + 1e-6)),
        }
    }
}

/// A link, for a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    /// One end.
    pub from: Endpoint,
    /// The other.
    pub to: Endpoint,
    /// When it begins.
    pub start: Time,
    /// When it ends, if it does.
    pub end: Option<Time>,
    /// What paths can reserve, if the plan says.
    pub rate: Option<Rate>,
    /// The longest that its delay gets.
    pub delay: Duration,
    /// Whether it works only from `from`.
    pub is_one_way: bool,
}

impl Contact {
    /// Whether it is there at `time`.
    pub fn holds(&self, time: Time) -> bool {
        self.start <= time && self.end.is_none_or(|end| time < end)
    }

    /// Each direction that works.
    pub fn directions(self) -> impl Iterator<Item = Self> {
        let back = Self { from: self.to, to: self.from, ..self };
        [self].into_iter().chain((!self.is_one_way).then_some(back))
    }
}

/// A checked plan.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// Of two plans, that with the greater is the later. Zero is no plan.
    pub serial: u64,
    start: Time,
    end: Option<Time>,
    contacts: Vec<Contact>,
    /// Every time at which something changes, in order.
    moments: Vec<Time>,
}

/// Why contacts make no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct BadPlan {
    /// The index of the contact that is at fault.
    pub contact: usize,
    cause: String,
}

impl Plan {
    /// The most contacts in a plan.
    pub const MAX_CONTACTS: usize = 100_000;
    /// The earlier name of [`Self::MAX_CONTACTS`].
    #[deprecated(note = "renamed to `MAX_CONTACTS`")]
    pub const MOST_CONTACTS: usize = Self::MAX_CONTACTS;
    const MAX_DELAY: Duration = Duration::from_secs(3600);

    /// The plan that is in force from `start`, until `end` or else until all its contacts have ended.
    pub fn new(
        serial: u64,
        start: Time,
        end: Option<Time>,
        contacts: Vec<Contact>,
    ) -> Result<Self, BadPlan> {
        let refuse = |contact, cause: String| Err(BadPlan { contact, cause });
        if contacts.len() > Self::MAX_CONTACTS {
            return refuse(
                Self::MAX_CONTACTS,
                format!("a plan has at most {} contacts", Self::MAX_CONTACTS),
            );
        }
        // By port, and by whether it sends or receives.
        let mut uses = BTreeMap::<(Endpoint, bool), Vec<usize>>::new();
        for (index, contact) in contacts.iter().enumerate() {
            if contact.from.node == contact.to.node {
                return refuse(index, format!("node {} cannot link to itself", contact.to.node));
            } else if contact.start < start || contact.end.is_some_and(|end| end <= contact.start) {
                return refuse(
                    index,
                    "a contact must end after it begins, and begin with the plan or later".into(),
                );
            } else if contact.delay > Self::MAX_DELAY {
                return refuse(index, "a delay is at most an hour".into());
            }
            for key in contact.directions().flat_map(|way| [(way.from, true), (way.to, false)]) {
                uses.entry(key).or_default().push(index);
            }
        }
        for ((Endpoint { node, port }, _), indices) in &mut uses {
            indices.sort_by_key(|&index| contacts[index].start);
            if let Some(pair) =
                indices.windows(2).find(|pair| contacts[pair[0]].holds(contacts[pair[1]].start))
            {
                return refuse(
                    pair[0].max(pair[1]),
                    format!("port {port} of node {node} has another contact then"),
                );
            }
        }
        let last = contacts.iter().try_fold(start, |last, contact| Some(last.max(contact.end?)));
        let contacts = joined(contacts);
        let times = contacts.iter().flat_map(|contact| [Some(contact.start), contact.end]);
        let mut moments: Vec<Time> = times.chain([Some(start), end]).flatten().collect();
        moments.sort();
        moments.dedup();
        Ok(Self { serial, start, end: end.or(last), contacts, moments })
    }

    /// When it comes into force, and when it lapses.
    pub fn span(&self) -> (Time, Option<Time>) {
        (self.start, self.end)
    }

    /// Its contacts.
    pub fn contacts(&self) -> &[Contact] {
        &self.contacts
    }

    /// The contacts that count at `time`: all, or none if it is not in force.
    pub(crate) fn in_force(&self, time: Time) -> &[Contact] {
        let is_in_force = self.start <= time && self.end.is_none_or(|end| time < end);
        if is_in_force { &self.contacts } else { &[] }
    }

    fn next_moment(&self, time: Time) -> Option<Time> {
        self.moments.get(self.moments.partition_point(|&moment| moment <= time)).copied()
    }
}

/// Makes one contact of those that are alike and follow each other with no gap.
fn joined(mut contacts: Vec<Contact>) -> Vec<Contact> {
    contacts.sort_by_key(|contact| (contact.from, contact.to, contact.start));
    contacts.dedup_by(|next, first| {
        let is_sequel = first.end == Some(next.start)
            && Contact { start: first.start, end: first.end, ..*next } == *first;
        if is_sequel {
            first.end = next.end;
        }
        is_sequel
    });
    contacts
}
