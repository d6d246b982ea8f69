//! Paths of fewest hops over the satellite links. Only satellites carry others' frames.

use std::collections::VecDeque;

use orbway_dataplane::PortKind;
use orbway_wire::Port;

use crate::{Role, Topology};

/// A way on from a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub port: Port,
    pub next: usize,
}

/// For each node, its steps towards `destination`, the best first.
///
/// A later step leads to a node that is no further away than this one. That node's best step is
/// then not back here, so one failure makes no loop.
pub fn towards(topology: &Topology, destination: usize) -> Vec<Vec<Step>> {
    let mut steps = vec![Vec::new(); topology.nodes.len()];
    for link in topology.links.iter().filter(|link| link.kind == PortKind::Satellite) {
        let [a, b] = &link.ends;
        steps[a.node].push(Step { port: a.port, next: b.node });
        steps[b.node].push(Step { port: b.port, next: a.node });
    }
    let carries = |node: usize| node == destination || topology.nodes[node].role == Role::Satellite;

    let mut distances = vec![usize::MAX; steps.len()];
    distances[destination] = 0;
    let mut queue = VecDeque::from([destination]);
    while let Some(node) = queue.pop_front() {
        for step in &steps[node] {
            if distances[step.next] == usize::MAX {
                distances[step.next] = distances[node] + 1;
                queue.extend(carries(step.next).then_some(step.next));
            }
        }
    }
    for (node, steps) in steps.iter_mut().enumerate() {
        let distance = distances[node];
        steps.retain(|step| {
            distance != usize::MAX && carries(step.next) && distances[step.next] <= distance
        });
        steps.sort_by_key(|step| (distances[step.next], step.port));
    }
    steps
}
