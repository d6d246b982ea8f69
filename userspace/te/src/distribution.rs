//! Getting the link plan to every node, once.
//!
//! Each hello tells which plan its sender has. A node that learns of a later one fetches it from
//! that neighbour alone, so a plan crosses one link for each node, and reaches those that come late.

use std::time::{Duration, Instant};

use orbway_link::dcn::MAX_MESSAGE;
use orbway_ospf::plan::Plan;
use orbway_wire::NodeId;

use crate::{Outgoing, PLAN, Router};

/// How long a neighbour has to deliver, before another is asked.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct PlanDistribution {
    encoded: Vec<u8>,
    asked_at: Option<Instant>,
    pub octets_sent: u64,
}

impl Router {
    /// Takes a plan, and offers it to the neighbours. Its serial must be the greatest yet.
    pub fn set_plan(&mut self, plan: Plan, now: Instant) -> Result<(), String> {
        let encoded = plan.encode();
        if encoded.len() > MAX_MESSAGE {
            return Err(format!(
                "the plan takes {} octets, and the DCN carries {MAX_MESSAGE}",
                encoded.len()
            ));
        }
        self.install_plan(plan, encoded, now);
        Ok(())
    }

    /// Takes a plan as nodes pass it on, if it is valid and later than this node's.
    pub fn handle_plan(&mut self, encoded: &[u8], now: Instant) {
        if let Some(plan) =
            Plan::decode(encoded).ok().filter(|plan| plan.serial > self.ospf.plan().serial)
        {
            self.install_plan(plan, encoded.into(), now);
        }
    }

    /// The earlier name of [`Self::handle_plan`].
    #[deprecated(note = "renamed to `handle_plan`")]
    pub fn take_plan(&mut self, encoded: &[u8], now: Instant) {
        self.handle_plan(encoded, now);
    }

    /// This node's plan as nodes pass it on.
    pub fn encoded_plan(&self) -> &[u8] {
        &self.distribution.encoded
    }

    fn install_plan(&mut self, plan: Plan, encoded: Vec<u8>, now: Instant) {
        self.distribution.encoded = encoded;
        self.distribution.asked_at = None;
        self.ospf.set_plan(plan, now);
        self.ospf.greet(now);
        self.review_all(now);
    }

    pub(crate) fn handle_offer(&mut self, from: NodeId, serial: u64, now: Instant) {
        if serial > self.ospf.plan().serial
            && self.distribution.asked_at.is_none_or(|time| now >= time + REQUEST_TIMEOUT)
        {
            self.distribution.asked_at = Some(now);
            self.outgoing.push_back(Outgoing::Stream(from, PLAN, Vec::new()));
        }
    }

    /// An empty message asks for the plan.
    pub(crate) fn handle_plan_message(&mut self, from: NodeId, body: &[u8], now: Instant) {
        if !body.is_empty() {
            self.handle_plan(body, now);
        } else if !self.distribution.encoded.is_empty() {
            self.distribution.octets_sent += self.distribution.encoded.len() as u64;
            self.outgoing.push_back(Outgoing::Stream(
                from,
                PLAN,
                self.distribution.encoded.clone(),
            ));
        }
    }
}
