//! A port's bandwidth: reserved when a request passes, and assigned when its mapping comes back.

use std::collections::BTreeMap;

use orbway_link::units::{ByPriority, Priority, Rate};
use orbway_wire::NodeId;
use serde::{Deserialize, Serialize};

use crate::{LspId, Protection, Role, Spec};

/// Paths that never carry traffic at once, and so need only the widest one's bandwidth: a path and
/// its successor, or the standby routes of 1:n protection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Share {
    ends: [NodeId; 2],
    ingress: NodeId,
    serial: Option<u64>,
}

impl Share {
    fn of(id: LspId, Spec { association, .. }: &Spec) -> Self {
        let is_pooled =
            (association.protection, association.role) == (Protection::Shared, Role::Standby);
        Self {
            ends: association.ends,
            ingress: id.ingress,
            serial: (!is_pooled).then_some(association.serial),
        }
    }
}

#[derive(Clone, Copy)]
struct Claim {
    rate: Rate,
    holding: Priority,
    is_assigned: bool,
}

/// What paths hold of a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// For requests that have had no answer yet.
    pub reserved: Rate,
    /// For paths that are up.
    pub assigned: Rate,
}

#[derive(Default)]
pub struct Ledger {
    shares: BTreeMap<Share, BTreeMap<LspId, Claim>>,
    pub held: ByPriority,
}

fn widest(claims: &BTreeMap<LspId, Claim>, counts: impl Fn(&Claim) -> bool) -> Rate {
    claims.values().filter(|claim| counts(claim)).map(|claim| claim.rate).max().unwrap_or_default()
}

impl Ledger {
    /// Books the path as reserved or as assigned, or with `None` frees it.
    pub fn set(&mut self, id: LspId, spec: &Spec, is_assigned: Option<bool>) {
        let share = Share::of(id, spec);
        let claims = self.shares.entry(share).or_default();
        let holds = |claims: &_| -> ByPriority {
            std::array::from_fn(|level| widest(claims, |claim| claim.holding.index() <= level))
        };
        let before = holds(claims);
        match is_assigned {
            Some(is_assigned) => claims
                .insert(id, Claim { rate: spec.rate, holding: spec.priorities[1], is_assigned }),
            None => claims.remove(&id),
        };
        let after = holds(claims);
        self.held = std::array::from_fn(|level| self.held[level] + after[level] - before[level]);
        if claims.is_empty() {
            self.shares.remove(&share);
        }
    }

    pub fn total(&self) -> Rate {
        self.held[Priority::WEAKEST.index()]
    }

    /// Whether the path fits, if all that is weaker than it goes.
    pub fn admits(&self, id: LspId, spec: &Spec, capacity: Rate) -> bool {
        let setup = spec.priorities[0];
        let shared = self
            .shares
            .get(&Share::of(id, spec))
            .map(|claims| widest(claims, |claim| claim.holding <= setup));
        (capacity - self.held[setup.index()] + shared.unwrap_or_default()).covers(spec.rate)
    }

    /// The path to pre-empt first: the weakest, and of those the widest.
    pub fn victim(&self) -> Option<LspId> {
        let claims = self.shares.values().flatten().filter(|(_, claim)| claim.rate > Rate::ZERO);
        claims.max_by_key(|(_, claim)| (claim.holding, claim.rate)).map(|(&id, _)| id)
    }

    pub fn usage(&self) -> Usage {
        let assigned =
            self.shares.values().map(|claims| widest(claims, |claim| claim.is_assigned)).sum();
        Usage { reserved: self.total() - assigned, assigned }
    }
}
