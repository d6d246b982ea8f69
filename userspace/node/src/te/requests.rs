//! What operators ask of OSPF, of the link plan and of label paths.

#![allow(missing_docs, reason = "the manual describes every field")]

use std::{net::IpAddr, time::Instant};

use orbway_ospf::{
    NextHop,
    plan::{Plan, Time},
};
use orbway_routes::{Prefix, Target};
use orbway_te::{Constraints, Definition, Outcome, Refusal, report::steps};
use orbway_wire::NodeId;
use serde::{Deserialize, Serialize};
use tracing::info;

use crate::{
    Error, Node, Result, control::Message, links::wall_clock, requests::Caller, store::Change,
    toml_file::check_name,
};

/// A path to add.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewPath {
    pub name: String,
    pub fecs: [Vec<Prefix>; 2],
    pub constraints: Constraints,
}

/// The node that an address is behind, and its network there.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FarEnd {
    pub node: NodeId,
    pub prefix: Prefix,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PlanStatus {
    pub serial: u64,
    pub now: Time,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TeRequest {
    Summary,
    Database,
    Routes,
    Links,
    /// The management path to a node.
    Management(NodeId),
    Messages,
    /// The plan comes as bulk data.
    Plan,
    /// The plan goes as bulk data.
    LoadPlan,
    Locate(IpAddr),
    Compute(Constraints),
    Add(NewPath),
    Delete(String),
    Paths(Option<String>),
    Segments,
}

impl Node {
    /// The answer, unless the request has started something. `caller` is then taken, to be told later.
    pub(crate) fn answer_te(
        &mut self,
        request: TeRequest,
        bulk: &[u8],
        caller: &mut Option<Caller>,
    ) -> Result<Option<Message>> {
        let (now, peers, id) = (Instant::now(), &self.config.peers, self.config.spec.id);
        let te = self.te.as_mut().ok_or(Error::failed(
            "this node's configuration has no [ospf]; a lab has it with `--routing ospf`",
        ))?;
        let router = &mut te.router;
        let time = router.ospf.clock().time(now);
        let status = |serial| Message::answer(Ok(PlanStatus { serial, now: time }));
        Ok(Some(match request {
            TeRequest::Summary => {
                let mut summary = router.ospf.summary(now);
                summary.settled &= te.computed.0 == router.ospf.generation();
                Message::answer(Ok(summary))
            }
            TeRequest::Database => Message::answer(Ok(router.ospf.advertisements(now))),
            TeRequest::Routes => {
                let topology = router.topology(now);
                Message::answer(Ok(router.ospf.routes(&topology).iter().collect::<Vec<_>>()))
            }
            TeRequest::Links => {
                Message::answer(Ok(router.topology(now).0.values().collect::<Vec<_>>()))
            }
            TeRequest::Management(to) => {
                let topology = router.topology(now);
                let path = |from, to| {
                    steps(
                        topology.management_path(from, to).iter().map(|link| [link.from, link.to]),
                        peers,
                    )
                };
                Message::answer(Ok([path(id, to), path(to, id)]))
            }
            TeRequest::Messages => Message::answer(Ok(router.recorder.messages())),
            TeRequest::Plan => {
                Message { bulk: router.encoded_plan().into(), ..status(router.ospf.plan().serial) }
            }
            TeRequest::LoadPlan => {
                let mut plan =
                    Plan::decode(bulk).map_err(|_| Error::input("that is no link plan"))?;
                plan.serial = wall_clock().max(router.ospf.plan().serial.saturating_add(1));
                let answer = status(plan.serial);
                router.set_plan(plan, now).map_err(Error::Input)?;
                answer
            }
            TeRequest::Locate(address) => {
                let topology = router.topology(now);
                let routes = router.ospf.routes(&topology);
                let advertised =
                    routes.longest_match(address.into()).and_then(|(prefix, route)| {
                        match route.next_hop {
                            NextHop::Node(node) => Some(FarEnd { node, prefix }),
                            _ => None,
                        }
                    });
                let routed = match self.routing.lookup(address) {
                    Some((prefix, _, Target::Node(node))) => Some(FarEnd { node, prefix }),
                    _ => None,
                };
                let found = advertised
                    .into_iter()
                    .chain(routed)
                    .max_by_key(|far| far.prefix.net().prefix_len());
                Message::answer(found.ok_or(Error::failed(format!(
                    "no other node is known to have {address} behind it"
                ))))
            }
            TeRequest::Compute(constraints) => {
                constraints.check(id).map_err(Error::Input)?;
                let explain =
                    |unmet| Error::Failed(Refusal::Unmet(unmet).explain(&constraints, time, peers));
                let paths = router.paths(&constraints, now).map_err(explain)?;
                Message::answer(Ok(paths
                    .iter()
                    .map(|path| router.describe(path, peers, now))
                    .collect::<Vec<_>>()))
            }
            TeRequest::Add(NewPath { name, fecs, constraints }) => {
                check_name(&name).and(constraints.check(id)).map_err(Error::Input)?;
                router
                    .add(Definition { name: name.clone(), serial: 0, fecs, constraints }, now)
                    .map_err(Error::Failed)?;
                te.callers.extend(caller.take().map(|caller| (name, caller)));
                return Ok(None);
            }
            TeRequest::Delete(name) => return self.delete_path(name, caller, now),
            TeRequest::Paths(name) => {
                Message::answer(Ok(router.statuses(name.as_deref(), peers, now)))
            }
            TeRequest::Segments => Message::answer(Ok(router.segments(peers))),
        }))
    }

    fn delete_path(
        &mut self,
        name: String,
        caller: &mut Option<Caller>,
        now: Instant,
    ) -> Result<Option<Message>> {
        if !self.definitions.contains_key(&name) {
            return Err(Error::failed(format!("there is no path `{name}` to delete")));
        }
        self.save(&Change::DeletePath(name.clone()))?;
        let Some(te) = self.te.as_mut().filter(|te| te.router.definition(&name).is_some()) else {
            return Ok(Some(Message::answer(Ok(()))));
        };
        te.router.delete(&name, now);
        te.callers.extend(caller.take().map(|caller| (name, caller)));
        Ok(None)
    }

    /// Saves the paths that have come up, and answers those who wait.
    pub(crate) fn report_outcomes(&mut self, now: Instant) {
        while let Some((definition, outcome)) =
            self.te.as_mut().and_then(|te| te.router.next_outcome())
        {
            let saved = if outcome == Outcome::Up {
                self.save(&Change::AddPath(definition.clone()))
            } else {
                Ok(())
            };
            let (Some(te), name, peers) = (&mut self.te, &definition.name, &self.config.peers)
            else {
                return;
            };
            let answer = match (outcome, saved) {
                (_, Err(error)) => {
                    te.router.delete(name, now);
                    Message::answer(Err::<(), _>(error))
                }
                (Outcome::Up, _) => {
                    info!(path = name, up = true, "the path `{name}` is up");
                    Message::answer(Ok(te.router.statuses(Some(name), peers, now).pop()))
                }
                (Outcome::Deleted, _) => Message::answer(Ok(())),
                (Outcome::Refused(refusal), _) => {
                    let cause = refusal.explain(
                        &definition.constraints,
                        te.router.ospf.clock().time(now),
                        peers,
                    );
                    Message::answer(Err::<(), _>(Error::Failed(cause)))
                }
            };
            if let Some(caller) = te.callers.remove(name) {
                caller.answer(answer, &mut self.links);
            }
        }
    }
}
